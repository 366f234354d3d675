# One host that runs little but the API server, with an audit log. AUDIT_POLICY stands for a path.
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
networking:
  disableDefaultCNI: true
  kubeProxyMode: none
nodes:
  - role: control-plane
    extraMounts:
      - {hostPath: "AUDIT_POLICY", containerPath: /audit/policy.yaml, readOnly: true}
    kubeadmConfigPatches:
      - |
        kind: ClusterConfiguration
        apiServer:
          extraArgs:
            audit-policy-file: /audit/policy.yaml
            audit-log-path: /audit/log
            audit-log-maxsize: "10000"
          extraVolumes:
            - {name: audit, hostPath: /audit, mountPath: /audit}
