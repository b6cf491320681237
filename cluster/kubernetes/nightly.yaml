apiVersion: batch/v1
kind: CronJob
metadata:
  name: nnmint-nightly
spec:
  schedule: "0 2 * * *"
  # Where clocks change, 02:00 is skipped or repeated once a year.
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 3600
  failedJobsHistoryLimit: 7
  jobTemplate:
    spec:
      # A run that hangs must not block the next night's.
      activeDeadlineSeconds: 7200
      # A retry does only what is missing. Wrong usage, exit code 2, would only fail again.
      backoffLimit: 6
      podFailurePolicy:
        rules:
          - action: FailJob
            onExitCodes: {containerName: submit, operator: In, values: [2]}
      template:
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            {runAsNonRoot: true, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
          containers:
            - name: submit
              image: nnmint-dask:local
              args:
                - nnmint
                - submit
                - workflows/retail.yaml
                - --scheduler=$(NNMINT_ADDRESS)
                - --timeout=600
              envFrom:
                - configMapRef: {name: nnmint}
                - secretRef: {name: nnmint-aws, optional: true}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
              volumeMounts:
                - {name: certs, mountPath: /etc/nnmint/certs, readOnly: true}
          volumes:
            - name: certs
              secret:
                secretName: nnmint-tls
                defaultMode: 0440
                items:
                  - {key: ca.crt, path: ca.crt}
                  - {key: client.crt, path: client.crt}
                  - {key: client.key, path: client.key}
