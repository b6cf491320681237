# Two small hierarchies, reconciled together. From the top of the checkout:
#
#   nnmint submit workflows/nightly.yaml
#
# The variables move the input and the output, for instance to s3://bucket/prefix.
defaults:
  keep_going: true

jobs:
  - name: sales
    input: ${NNMINT_EXAMPLE:-workflows/example}/sales.csv
    output: ${NNMINT_RESULTS:-results}/nightly/{date}/sales
    keys: [store, item]
    group: country
    weights: wls_struct

  - name: calls
    input: ${NNMINT_EXAMPLE:-workflows/example}/calls.csv
    output: ${NNMINT_RESULTS:-results}/nightly/{date}/calls
    export: ${NNMINT_RESULTS:-results}/nightly/{date}/calls.csv
    keys: [centre, queue]
    time: week
    value: calls
    total_label: All
    weights: ols
