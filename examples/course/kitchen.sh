#!/bin/sh
# Runs the cook, the baker and the waiter under the scheduler that is named, such as hrrn.
# The operator holds the door until all three are blocked.
set -eu
scheduler=${1:?name a scheduler: fifo, sjf, sjf-preemptive or hrrn}
here=$(dirname "$0")
folder=$(mktemp -d)

# Waits until a command succeeds, for as long as a process runs.
await() {
    process=$1
    shift
    until "$@"; do
        kill -0 "$process" 2>/dev/null || exit 1
        sleep 0.1
    done
}

all_are_blocked() {
    [ "$(redistinto admin scripts | grep -c ' blocked ')" = 3 ]
}

redistinto up --config "$here/one.toml" --data-dir "$folder/data" --entries 100 \
    --scheduler "$scheduler" --blocked-keys door >"$folder/banner" &
cluster=$!
trap 'kill "$cluster" 2>/dev/null || true; wait; rm -r "$folder"' EXIT
trap 'exit 1' INT TERM
await "$cluster" test -s "$folder/banner"

redistinto run --explain "$here/cook.esi" "$here/baker.esi" "$here/waiter.esi" 2>&1 &
scripts=$!
await "$scripts" all_are_blocked
redistinto admin unblock door >/dev/null
wait "$scripts"
