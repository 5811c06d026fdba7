#!/usr/bin/env bash
# Runs every study and a campaign through a private one-node Slurm, and compares every table with a
# local run's. To run only some, name them: check_slurm.sh campaign
# Needs root on Linux, iproute2, and Debian's munge, slurmctld, slurmd and slurm-client. All of it
# happens in namespaces of its own: it sees only loopback, leaves the machine's own Slurm files
# alone, and its daemons end with it.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
export PATH="$checkout/.venv/bin:$PATH:/usr/sbin"

if [ "${1:-}" != --inside ]; then
    for tool in unshare ip munged slurmctld slurmd sbatch; do
        command -v $tool > /dev/null || { echo "$0: $tool is not installed" >&2 && exit 2; }
    done
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    "$checkout/.venv/bin/python" -m pip install --quiet --constraint "$checkout/requirements.txt" \
        --editable "$checkout[slurm]"
    unshare --net --mount --uts --pid --fork --kill-child --mount-proc bash "$0" --inside "$scratch" "$@"
    exit
fi

cd "$2"
parts=("${@:3}")
[ ${#parts[@]} -gt 0 ] || parts=(reproduce sensitivity generality compare waveforms calibration stations campaign)
ip link set lo up
ip address add 127.0.0.2/8 dev lo # with 127.0.0.1 alone, glibc will not resolve IPv4 names
hostname localhost
mkdir etc state spool
mount --bind etc /etc/slurm # the job-step plugin drops SLURM_CONF, so the default place must do
cat > etc/slurm.conf << CONF
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$PWD/munge.socket
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MinJobAge=43200
SlurmdParameters=config_overrides
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES State=UP
CONF
(umask 077 && head -c 128 /dev/urandom > munge.key)
munged --foreground --force --key-file munge.key --socket "$PWD/munge.socket" \
    --pid-file munge.pid --seed-file munge.seed 2> munged.log &
sleep 1
slurmctld -D 2> slurmctld.log &
slurmd -D -N localhost 2> slurmd.log &
timeout 60 bash -c 'until sinfo --noheader --format %T 2> /dev/null | grep -qx idle; do sleep 1; done' ||
    { tail ./*.log >&2 && exit 1; }

settings=(--config trials=3e6 trials_per_job=2e5 generality_arrays=20 trust_trials=500 waveform_windows=2000
    calibration_instruments=48 station_sources=2000)
cluster=(--profile slurm -- --slurm-no-account --slurm-status-command squeue
    --slurm-init-seconds-before-status-checks 2 --seconds-between-status-checks 2)
run() { noncoplanar "$@" 2> run.log || { tail -n 60 run.log >&2 && return 1; }; }

# The example storm, with a third station whose recording is damaged, and one recording missing.
check_campaign() {
    local status options=(--sample-rate-hz 250e6 --band-hz 30e6 80e6 --window 256 --hop 64
        --range-limits-m 2000 30000)
    python "$checkout/examples/simulate_storm.py"
    head -c 100000 flash1-east.npy > damaged.npy
    grep flash1,east storm.csv | sed 's/,east,/,spare,/; s/flash1-east/damaged/' > row.csv
    cat row.csv >> storm.csv
    mv flash2-east.npy late.npy
    run campaign storm.csv --out local/storm "${options[@]}" > /dev/null 2>&1 || [ $? = 1 ]
    run campaign storm.csv --out "on slurm/storm" "${options[@]}" "${cluster[@]}" || [ $? = 1 ]
    status=$(cut -d, -f2 "on slurm/storm/summary.csv" | xargs)
    [ "$status" = "status partial failed ok" ]
    same_storm

    mv late.npy flash2-east.npy
    sed -i '$d' storm.csv
    run campaign storm.csv --out local/storm "${options[@]}" > /dev/null
    run campaign storm.csv --out "on slurm/storm" "${options[@]}" "${cluster[@]}"
    same_storm
}
same_storm() { diff --recursive --exclude '.*' --exclude logs local/storm "on slurm/storm"; }

for part in "${parts[@]}"; do
    if [ "$part" = campaign ]; then
        check_campaign
    else
        run "$part" --out local "${settings[@]}" > /dev/null
        run "$part" --out "on slurm" "${settings[@]}" "${cluster[@]}"
        diff --recursive --exclude '*.npz' --exclude receipts local/results "on slurm/results"
    fi
done

jobs=$(squeue --noheader --states COMPLETED | wc -l)
[ "$jobs" -gt 0 ]
echo "All $(find local -name '*.csv' | wc -l) tables are identical; Slurm ran $jobs jobs."
