# One job in 16 parts, with no scheduler and no open port. A pod that is evicted goes on where it
# stopped, and the last to end publishes. Keep `completions` and the N of --part equal.
apiVersion: batch/v1
kind: Job
metadata:
  name: bilatdask-parts
spec:
  completionMode: Indexed
  completions: 16
  parallelism: 16
  backoffLimit: 64
  podReplacementPolicy: Failed
  podFailurePolicy:
    rules:
      - action: Ignore
        onPodConditions: [{type: DisruptionTarget, status: "True"}]
      - action: FailJob  # Bad input does not get better.
        onExitCodes: {operator: In, values: [2]}
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      containers:
        - name: part
          image: bilatdask
          imagePullPolicy: IfNotPresent
          # A pod sees all of its node's cores, so it is told its own.
          args: [run, job.toml, --part, $(PART)/16, --cluster, threads, --workers, "4"]
          env:
            - name: PART
              valueFrom:
                fieldRef:
                  fieldPath: metadata.annotations['batch.kubernetes.io/job-completion-index']
          resources:
            requests: {cpu: "4", memory: 4Gi}
            limits: {memory: 4Gi}
          volumeMounts: [{name: data, mountPath: /data}]
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: bilatdask-data}
