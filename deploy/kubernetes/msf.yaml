# UNTESTED: these manifests have never been applied. docs/how-to/install.md says how to use them.
#
# They run one gateway, on the one node with the label msf-gateway=true. Both pods use that node's network,
# because peers are known by their source address, and XDP and multicast need the node's interfaces.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: msfc}
spec:
  replicas: 1
  serviceName: msfc
  # An msfc without a user plane is not ready. That must not block an update of its pod.
  podManagementPolicy: Parallel
  selector: {matchLabels: {app.kubernetes.io/name: msfc}}
  template:
    metadata: {labels: {app.kubernetes.io/name: msfc}}
    spec:
      nodeSelector: {msf-gateway: "true"}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: msfc
          # No registry has this image. Pulling it by name might fetch someone else's.
          image: msf
          imagePullPolicy: Never
          command: [msfc, --config, /etc/msf/msfc.yaml]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          startupProbe: {httpGet: {host: 127.0.0.1, port: 9868, path: /healthz}, periodSeconds: 2, failureThreshold: 60}
          livenessProbe: {httpGet: {host: 127.0.0.1, port: 9868, path: /healthz}, timeoutSeconds: 5}
          readinessProbe: {httpGet: {host: 127.0.0.1, port: 9868, path: "/readyz?exclude=store"}, periodSeconds: 2, timeoutSeconds: 2}
          volumeMounts:
            - {name: config, mountPath: /etc/msf, readOnly: true}
            - {name: state, mountPath: /var/lib/msfc}
      volumes:
        - {name: config, configMap: {name: msf}}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 2Gi}}
---
apiVersion: apps/v1
kind: DaemonSet
metadata: {name: msfu}
spec:
  # A restart pauses all media that XDP does not forward, so the operator chooses when to do it.
  updateStrategy: {type: OnDelete}
  selector: {matchLabels: {app.kubernetes.io/name: msfu}}
  template:
    metadata: {labels: {app.kubernetes.io/name: msfu}}
    spec:
      nodeSelector: {msf-gateway: "true"}
      hostNetwork: true
      automountServiceAccountToken: false
      securityContext:
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: msfu
          image: msf
          imagePullPolicy: Never
          command: [msfu, --config, /etc/msf/msfu.yaml]
          securityContext:
            # Kubernetes gives added capabilities only to root.
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [BPF, PERFMON, NET_ADMIN, NET_RAW]}
          startupProbe: {httpGet: {host: 127.0.0.1, port: 9869, path: /healthz}, periodSeconds: 2, failureThreshold: 60}
          livenessProbe: {httpGet: {host: 127.0.0.1, port: 9869, path: /healthz}, timeoutSeconds: 5}
          volumeMounts:
            - {name: config, mountPath: /etc/msf, readOnly: true}
            - {name: state, mountPath: /var/lib/msfu}
            - {name: pins, mountPath: /sys/fs/bpf}
      volumes:
        - {name: config, configMap: {name: msf}}
        - {name: state, hostPath: {path: /var/lib/msfu, type: DirectoryOrCreate}}
        # The XDP programs are pinned on the node, so they keep forwarding while the pod is replaced.
        - {name: pins, hostPath: {path: /sys/fs/bpf, type: Directory}}
