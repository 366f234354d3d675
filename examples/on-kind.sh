#!/usr/bin/env bash
# Builds the image, creates a kind cluster unless it exists, and installs the operator there.
# Usage: on-kind.sh CLUSTER_NAME KUBECONFIG_FILE
set -euo pipefail

name=${1:?give the name of the kind cluster}
export KUBECONFIG=${2:?give a file for its kubeconfig}
project=$(dirname "$0")/..

for tool in docker kind kubectl helm; do
  command -v "$tool" >/dev/null || { echo "$tool is needed and is not on the PATH" >&2 && exit 1; }
done

docker build --tag slotwise:dev "$project"
mkdir -p "$(dirname "$KUBECONFIG")"
if kind get clusters 2>/dev/null | grep -Fx "$name" >/dev/null; then
  kind export kubeconfig --name "$name"
else
  kind create cluster --name "$name" --config "$project/examples/kind.yaml" --wait 10m
fi

# The tag follows the content, so that a second run replaces the pods if the code has changed.
id=$(docker image inspect --format '{{.Id}}' slotwise:dev)
tag=dev-${id: -12}
docker tag slotwise:dev "slotwise:$tag"
kind load docker-image --name "$name" "slotwise:$tag"
docker image rm "slotwise:$tag" >/dev/null

kubectl apply --filename - <<YAML
apiVersion: v1
kind: Namespace
metadata:
  name: slotwise-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
YAML
helm upgrade --install slotwise "$project/charts/slotwise" --namespace slotwise-system \
  --set image.repository=slotwise --set "image.tag=$tag" --wait --timeout 10m
