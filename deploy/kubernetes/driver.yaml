# Runs /data/job.toml on the workers of cluster.yaml. A driver that is restarted goes on.
apiVersion: batch/v1
kind: Job
metadata:
  name: bilatdask-driver
spec:
  backoffLimit: 6
  template:
    metadata:
      labels: {app: bilatdask, role: driver}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      containers:
        - name: driver
          image: bilatdask
          imagePullPolicy: IfNotPresent
          args: [run, job.toml, --cluster, "tls://bilatdask-scheduler:8786"]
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
