# Holds job.toml, the input and the output. Every pod mounts it at /data.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: bilatdask-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 1Ti
