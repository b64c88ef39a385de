# A scheduler and workers that stay up between jobs. First make their credentials:
#
#   python deploy/make_tls.py dask.pem
#   kubectl create secret generic bilatdask-tls --from-file=dask.pem && rm dask.pem
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: bilatdask
spec:
  podSelector:
    matchLabels: {app: bilatdask}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: bilatdask}
---
apiVersion: v1
kind: Service
metadata:
  name: bilatdask-scheduler
spec:
  selector: {app: bilatdask, role: scheduler}
  ports: [{name: dask, port: 8786}]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: bilatdask-scheduler
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: bilatdask, role: scheduler}
  template:
    metadata:
      labels: {app: bilatdask, role: scheduler}
    spec:
      restartPolicy: Always
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      containers:
        - name: scheduler
          image: bilatdask
          imagePullPolicy: IfNotPresent
          # The dashboard: kubectl port-forward deployment/bilatdask-scheduler 8787
          command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --protocol, tls,
                    --dashboard-address, "127.0.0.1:8787"]
          env: [{name: DASK_CONFIG, value: /opt/bilatdask/tls.yaml}]
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: bilatdask-data}
        - name: tls
          secret: {secretName: bilatdask-tls, defaultMode: 0440}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: bilatdask-worker
spec:
  replicas: 8
  selector:
    matchLabels: {app: bilatdask, role: worker}
  template:
    metadata:
      labels: {app: bilatdask, role: worker}
    spec:
      restartPolicy: Always
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      containers:
        - name: worker
          image: bilatdask
          imagePullPolicy: IfNotPresent
          command: [dask, worker, "tls://bilatdask-scheduler:8786", --nthreads, "4",
                    --memory-limit, 4GiB, --no-nanny,
                    --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          env: [{name: DASK_CONFIG, value: /opt/bilatdask/tls.yaml}]
          resources:
            requests: {cpu: "4", memory: 4Gi}
            limits: {memory: 4Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: bilatdask-data}
        - name: tls
          secret: {secretName: bilatdask-tls, defaultMode: 0440}
