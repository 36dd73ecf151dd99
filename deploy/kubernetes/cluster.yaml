# A standing cluster for the Dask operator. Set the image, and put the object store's
# credentials into the secret qmdask-storage. Clients connect to tcp://qmdask-scheduler:8786.

# A scheduler runs the code of whoever reaches it, and the workers hold the storage secret. So these
# pods admit only each other, your clients and the operator. Your network must enforce policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: qmdask
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: qmdask}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: qmdask}
        - podSelector:  # give this label to a notebook's pod in the same namespace
            matchLabels: {client-of: qmdask}
        - namespaceSelector:  # set this to where the operator is installed
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
---
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: qmdask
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
        dask.org/cluster-name: qmdask
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
