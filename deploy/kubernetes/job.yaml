# One fit on a cluster that the Dask operator makes for it and then removes. Set the image and the
# URLs, and put the object store's credentials into the secret qmdask-storage. To resume a fit
# that failed, delete the DaskJob and apply it again.

# A scheduler runs the code of whoever reaches it, and the workers hold the storage secret. So these
# pods admit only each other and the operator. Your network must enforce policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: qmdask-fit
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: qmdask-fit}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: qmdask-fit}
        - namespaceSelector:  # set this to where the operator is installed
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
---
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: qmdask-fit
spec:
  job:
    spec:
      restartPolicy: Never
      containers:
        - name: fit
          image: qmdask:0.1.0
          # The operator gives the scheduler's address in DASK_SCHEDULER_ADDRESS.
          args: [qmdask, fit, "s3://BUCKET/snapshots.zarr", -r, "20",
                 --output, "s3://BUCKET/model.zarr", --workers, "8"]
          resources:
            limits: {cpu: "4", memory: 8Gi}
          env:
            - {name: OPENBLAS_NUM_THREADS, value: "4"}  # for the small SVD
            # The scheduler's pod may start long after this one.
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 600s}
          envFrom:
            - secretRef: {name: qmdask-storage}
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          containers:
            - name: worker
              image: qmdask:0.1.0
              # Keep --nthreads and --memory-limit equal to the limits below.
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4",
                     --memory-limit, 8GiB, --dashboard-address, "127.0.0.1:0"]
              resources:
                limits: {cpu: "4", memory: 8Gi}
              envFrom:
                - secretRef: {name: qmdask-storage}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: qmdask:0.1.0
              args: [dask, scheduler]
              resources:
                limits: {cpu: "1", memory: 8Gi}
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP  # never expose it
          selector:
            dask.org/cluster-name: qmdask-fit
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
