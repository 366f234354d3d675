# The entry points. Each sets up what it needs, under the build folder or the user's cache.

SHELL := bash
.SHELLFLAGS := -eu -o pipefail -c

TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
MANIFEST ?= examples/demo.yaml
PORT ?= 7000
MINUTES ?= 30
KIND_CLUSTER ?= slotwise
KIND_CONFIG := $(CURDIR)/.slotwise/kubeconfig
# The simulator's tests need optimised code, so they are left out of every other build of tests.
STORM := cargo test --locked --profile storm --package slotwise-storm --package slotwise-machines --features tests
SCRIPTS := .ci/run e2e/clients/run examples/on-kind.sh

.PHONY: run test test-long lint run-kind stop-kind bench soak crds

# A cluster of local processes, until Ctrl-C.
run:
	cargo build --release --locked --package slotwise-node --package slotwise-operator
	exec "$(TARGET)/release/slotwise-operator" local "$(MANIFEST)" --port $(PORT)

# Every test that this machine can run. TESTS narrows them, as in TESTS='--test operator'.
test: export SLOTWISE_SKIPPED = $(TARGET)/skipped-tests
test:
	cargo build --locked --workspace --all-targets
	@: >"$$SLOTWISE_SKIPPED"; status=0; \
	cargo test --locked --workspace --no-fail-fast $(TESTS) || status=$$?; \
	$(if $(TESTS),,$(STORM) --no-fail-fast || status=$$?;) \
	if [[ -s $$SLOTWISE_SKIPPED ]]; then \
	  echo; echo 'Skipped:'; sort -u "$$SLOTWISE_SKIPPED" | sed 's/^/  /'; \
	else echo 'Nothing was skipped.'; fi; \
	exit $$status

# The tests that take too long for every change.
test-long:
	cargo build --locked --workspace --all-targets
	cargo test --locked --workspace --test upgrade
	NEMESIS_SECONDS=600 cargo test --locked --workspace --test nemesis
	SEEDS=0..1000 cargo test --locked --workspace --test round_trips
	SEEDS=0..500 $(STORM) --test protocol elections_stay
	SEEDS=0..500 $(STORM) --test stories converges
	SEEDS=0..10000 $(STORM) --test seeds no_client

lint:
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --features slotwise-storm/tests,slotwise-machines/tests -- -D warnings
	cargo clippy --locked --workspace --test upgrade -- -D warnings
	e2e/clients/run lint
	e2e/clients/run tool shellcheck $(SCRIPTS)
	@if command -v helm >/dev/null; then helm lint --strict charts/slotwise; \
	else echo 'The chart was not linted: helm is not on the PATH.'; fi

# The same cluster on Kubernetes, in a kind cluster with a kubeconfig of its own.
run-kind:
	examples/on-kind.sh $(KIND_CLUSTER) "$(KIND_CONFIG)"
	kubectl --kubeconfig "$(KIND_CONFIG)" apply --filename "$(MANIFEST)"
	kubectl --kubeconfig "$(KIND_CONFIG)" wait --for=condition=Ready --timeout=10m --filename "$(MANIFEST)"
	@printf '\n%s\n\n    %s\n    %s\n\n%s\n' 'The cluster is ready. To look at it:' \
	  'export KUBECONFIG="$(KIND_CONFIG)"' 'kubectl get redisclusters,pods -L slotwise.dev/role' \
	  '`make stop-kind` removes it.'

stop-kind:
	kind delete cluster --name $(KIND_CLUSTER) --kubeconfig "$(KIND_CONFIG)"

# Measures the node beside other servers: make bench AGAINST=valkey-server:redis-server
bench:
	cargo build --release --locked --bin slotwise-node --bin slotwise-bench
	"$(TARGET)/release/slotwise-bench" $(if $(AGAINST),--against "$(subst :," --against ",$(AGAINST))") $(ARGS)

# Random faults and edits on kind: make soak MINUTES=10 SEED=42
soak:
	cargo build --locked --package slotwise-soak
	"$(TARGET)/debug/slotwise-soak" $(MINUTES) $(SEED)

# Writes the CRDs, the chart's copies of them and their reference page from the types.
crds:
	cargo build --workspace --bin slotwise-operator
	for plural in redisclusters redisclusterbackups; do \
	  "$(TARGET)/debug/slotwise-operator" crd $$plural >crds/$$plural.yaml; done
	cp crds/*.yaml charts/slotwise/crds/
	"$(TARGET)/debug/slotwise-operator" crd --reference >docs/resource.md
