import sys

from tests.cluster.tls import CLUSTER

sys.path.append(str(CLUSTER))  # as Python does when it runs a script there
