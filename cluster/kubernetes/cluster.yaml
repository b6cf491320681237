# Dask's HTTP servers have no authentication, so they listen on each pod's loopback.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: nnmint
spec:
  scheduler:
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: nnmint
        dask.org/component: scheduler
      ports:
        # The operator looks for this name, whatever the protocol.
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: scheduler
          image: nnmint-dask:local
          args:
            - dask
            - scheduler
            - --protocol=tls
            - --host=$(POD_IP)
            - --port=8786
            - --dashboard-address=127.0.0.1:8787
          envFrom:
            - configMapRef: {name: nnmint}
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          ports:
            - {name: tcp-comm, protocol: TCP, containerPort: 8786}
          startupProbe:
            tcpSocket: {port: tcp-comm}
            periodSeconds: 2
            failureThreshold: 60
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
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
              - {key: scheduler.crt, path: scheduler.crt}
              - {key: scheduler.key, path: scheduler.key}
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: worker
          image: nnmint-dask:local
          args:
            - dask
            - worker
            - $(NNMINT_ADDRESS)
            - --name=$(DASK_WORKER_NAME)
            - --host=$(POD_IP)
            - --nthreads=2
            # Below the container's limit, which the nanny counts against too.
            - --memory-limit=7.5GiB
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
          envFrom:
            - configMapRef: {name: nnmint}
            - secretRef: {name: nnmint-aws, optional: true}
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            # Otherwise the operator sets a tcp:// address.
            - name: DASK_SCHEDULER_ADDRESS
              value: $(NNMINT_ADDRESS)
          resources:
            requests: {cpu: "2", memory: 8Gi}
            limits: {memory: 8Gi}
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
              - {key: worker.crt, path: worker.crt}
              - {key: worker.key, path: worker.key}
