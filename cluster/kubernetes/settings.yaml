# The environment of every pod. Each mounts only its own certificate and key.
apiVersion: v1
kind: ConfigMap
metadata:
  name: nnmint
data:
  NNMINT_DATA: s3://bucket/prefix
  NNMINT_ADDRESS: tls://nnmint-scheduler:8786
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /etc/nnmint/certs/ca.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /etc/nnmint/certs/scheduler.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /etc/nnmint/certs/scheduler.key
  DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /etc/nnmint/certs/worker.crt
  DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /etc/nnmint/certs/worker.key
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /etc/nnmint/certs/client.crt
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /etc/nnmint/certs/client.key
