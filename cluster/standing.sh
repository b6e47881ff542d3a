#!/usr/bin/env bash
set -euo pipefail

usage() {
    cat <<'END'
Start a Dask scheduler and workers that outlive any one sweep, and print the address for
`mcs-sweep run --scheduler`. Ctrl-C or `kill` stops them all. A worker that loses its scheduler
joins again, unless it stays away for $MCS_SWEEP_PATIENCE seconds (default: 900).

  --workers N      worker processes of one thread each, on this machine (default: one for each core)
  --memory SIZE    the limit of each, such as 4GB (default: an equal share for each core)
  --listen HOST    the scheduler's address (default: 127.0.0.1, which only this machine can reach)
  --interface NAME instead of --listen: this machine's address on that network interface
  --port PORT      its port, or 0 for a free one (default: 8786)
  --tls DIR        admit only those who have this folder (see make-tls.sh). By default a private
                   folder is made for this cluster, named on standard error, and removed at the end
  --no-tls         admit everyone: whoever reaches the port can run code as you
  --join ADDRESS   start no scheduler, and add workers to this one
  --worker-ports FIRST:LAST   ports on which the scheduler may call the workers (default: any)
  --worker-interface NAME     their network interface (default: the one that reaches the scheduler)
  --python PATH    a Python that has mcs-sweep (default: the checkout's .venv, or else python3)
END
}

fail() {
    echo "$1" >&2
    exit 2
}

workers=$(getconf _NPROCESSORS_ONLN) memory=auto listen=127.0.0.1 port=8786 tls_dir='' no_tls='' address=''
interface='' worker_ports='' worker_interface=''
python=$(dirname "$0")/../.venv/bin/python
[[ -x $python ]] || python=python3

while (($#)); do
    case $1 in
        -h | --help) usage; exit ;;
        --no-tls) no_tls=yes; shift; continue ;;
        --workers) workers=${2-} ;;
        --memory) memory=${2-} ;;
        --listen) listen=${2-} ;;
        --interface) interface=${2-} ;;
        --worker-ports) worker_ports=${2-} ;;
        --worker-interface) worker_interface=${2-} ;;
        --port) port=${2-} ;;
        --tls) tls_dir=${2-} ;;
        --join) address=${2-} ;;
        --python) python=${2-} ;;
        *) fail "Unknown option $1. See $0 --help." ;;
    esac
    [[ -n ${2-} ]] || fail "$1 needs a value."
    shift 2
done

[[ $workers =~ ^(0|[1-9][0-9]*)$ && $port =~ ^[0-9]+$ ]] || fail "--workers and --port take whole numbers."
[[ $listen != 0.0.0.0 && $listen != :: ]] || fail "--listen takes the one address at which workers reach this machine."
worker_ports=${worker_ports/-/:}
[[ $worker_ports =~ ^([0-9]+(:[0-9]+)?)?$ ]] || fail "--worker-ports takes a range, such as 9000:9100."
if [[ -n $address ]]; then
    [[ $address =~ :[0-9]+$ ]] || fail "--join takes an address with its port, such as tls://head:8786."
    listen=${address#*://} listen=${listen%:*}
elif [[ -n $interface ]]; then
    listen=$("$python" -c 'import sys, distributed.utils as u; print(u.get_ip_interface(sys.argv[1]))' "$interface" \
        2>/dev/null) || fail "This machine has no address on an interface $interface."
fi
worker_host=()  # beyond loopback, each worker listens on the interface by which it reaches the scheduler
if [[ $listen =~ ^(127\.[0-9.]+|localhost)$ ]]; then
    worker_host=(--host 127.0.0.1)
fi
[[ -z $worker_interface ]] || worker_host=(--interface "$worker_interface")
[[ $address != tls://* || -n $tls_dir ]] || fail "$address needs a certificate. Give its folder with --tls."
if [[ -n $address && -z $tls_dir$no_tls ]]; then
    fail "Anyone who reaches these workers could run code as you. Add --tls, or --no-tls if you trust them all."
fi
"$python" -c 'import mcs_sweep' 2>/dev/null || fail "$python cannot import mcs-sweep. Name one that can with --python."

scratch=$(mktemp -d)
scheduler='' pool=''
end() {
    kill "$@" 2>/dev/null || true
    wait "$@" 2>/dev/null || true
}
stop() {
    [[ -z $pool ]] || end $pool
    [[ -z $scheduler ]] || end "$scheduler"
    rm -rf "$scratch"
}
trap stop EXIT
trap 'exit 130' INT TERM

if [[ -z $tls_dir$no_tls ]]; then
    tls_dir=$scratch/tls
    "$python" -c 'import sys, mcs_sweep.cluster.tls as tls; tls.write_tls_folder(sys.argv[1])' "$tls_dir"
    echo "Only those who have this cluster's certificate can connect. Give them: --tls $tls_dir" >&2
fi
common=(--no-dashboard --dashboard-address 127.0.0.1:0)
if [[ -n $tls_dir ]]; then
    [[ -r $tls_dir/cert.pem && -r $tls_dir/key.pem ]] || fail "$tls_dir lacks cert.pem or key.pem. See make-tls.sh."
    authority=$tls_dir/ca.pem
    [[ -e $authority ]] || authority=$tls_dir/cert.pem
    common+=(--protocol tls --tls-ca-file "$authority" --tls-cert "$tls_dir/cert.pem" --tls-key "$tls_dir/key.pem")
fi

# A worker that starts while the link is down would take the address of another interface.
await_scheduler='
import os, socket, sys, time
host, port = sys.argv[1].split("://")[-1].rsplit(":", 1)
deadline = time.monotonic() + float(os.environ.get("MCS_SWEEP_PATIENCE") or 900)
said = False
while True:
    try:
        socket.create_connection((host.strip("[]"), int(port)), 3).close()
        break
    except OSError as error:
        if time.monotonic() > deadline:
            sys.exit(f"Gave up on the scheduler at {sys.argv[1]}: {error}")
        if not said:
            print(f"Waiting for the scheduler at {sys.argv[1]}: {error}", file=sys.stderr, flush=True)
        said = True
        time.sleep(1)
'

# A Dask worker ends for good once it has lost its scheduler, so each is started again.
keep_worker() {
    local child='' failures=0
    trap '[[ -z $child ]] || end "$child"; exit' TERM
    while ((failures < 5)); do
        "$python" -c "$await_scheduler" "$address" &
        child=$!
        wait "$child" || return 1
        "$python" -m distributed.cli.dask_worker "$address" --nthreads 1 --memory-limit "$memory" --death-timeout 120 \
            ${worker_ports:+--worker-port "$worker_ports"} ${worker_host[@]+"${worker_host[@]}"} "${common[@]}" &
        child=$!
        if wait "$child"; then failures=0; else failures=$((failures + 1)); fi
        child=''
        sleep 1
    done
    echo "A worker failed $failures times in a row, and is not started again." >&2
    return 1
}

if [[ -z $address ]]; then
    # After a second death of a task's worker, the sweep itself looks for the guilty point.
    export DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES=1
    # A worker is silent during a call that holds Python's interpreter lock, and must not be killed for that.
    export DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL=365d
    "$python" -m distributed.cli.dask_scheduler --host "$listen" \
        --port "$port" --scheduler-file "$scratch/scheduler.json" "${common[@]}" &
    scheduler=$!
    until [[ -n $address ]]; do
        kill -0 "$scheduler" 2>/dev/null || fail "The scheduler did not start. If port $port is taken, give another."
        sleep 0.2
        address=$(sed -n 's/^  "address": "\(.*\)",$/\1/p' "$scratch/scheduler.json" 2>/dev/null || true)
    done
fi
if [[ $address =~ ://127\. && ! $listen =~ ^(127\.[0-9.]+|localhost)$ ]]; then
    echo "$listen stands for a loopback address here, so no other machine reaches $address." \
        "Give --listen this machine's address, or use --interface." >&2
fi
# Dask's own setting would make glibc fetch every large array from the kernel afresh.
export MALLOC_MMAP_THRESHOLD_=$((32 << 20)) MALLOC_TRIM_THRESHOLD_=$((64 << 20))
for ((count = 0; count < workers; count++)); do
    keep_worker &
    pool+=" $!"
done
echo "$address"
wait ${scheduler:-$pool}
