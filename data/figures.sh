#!/usr/bin/env bash
# Draws every figure into the given folder. Each store is first completed from its spec, which takes no time
# unless you have removed the store or widened the spec.
set -euo pipefail
data=$(dirname "$0")
out=${1:-figures}

complete_store() {
    local spec
    if [ "$1" != "${completed:-}" ]; then
        for spec in "$data/$1.toml" "$data/$1"/*.toml; do
            [ ! -f "$spec" ] || mcs-sweep run "$spec" "$data/$1.zarr"
        done
    fi
    completed=$1
}

draw() {
    complete_store "$2"
    mcs-sweep plot "$data/$2.zarr" "${@:3}" -o "$out/$1.png" -o "$out/$1.pdf" -o "$out/$1.svg"
}

draw landscapes landscapes --kind landscape
draw fixed-points diagram --kind fixed-points --select rho=0.1,0.6
draw three-phases diagram --kind fixed-points --select rho=0.6 --select alpha=0.4:1.0
draw three-branches diagram --kind fixed-points --select rho=0.3 --select alpha=0.49:0.54
draw phase-diagram diagram
draw noise noise --select delta=1e-12,1e-4,1e-2
draw noise-error noise --kind error --select delta=1e-12,1e-4,1e-2
for density in sparse dense; do
    draw "runs-$density" "experiment-$density" --kind runs
    draw "success-$density" "experiment-$density" --kind success
    draw "sizes-$density" "scaling-$density" --kind success
    draw "scaling-$density" "scaling-$density" --kind scaling
    draw "scaling-$density-gaussian" "finite-size-$density" --kind scaling
done
draw middle-branch middle-branch --kind runs
draw solvers rivals
draw rank rank --x rank
draw rank-informed rank-informed --kind success --select init=informed
draw conditioning conditioning --x signal_condition
draw completion completion --kind success
draw universality universality-lines
draw universality-pbigamp universality --kind success --select init=random

# No point of this store has a low rank's theory, so Python adds the line for R ≪ M.
complete_store rank-ratio
python - "$data/rank-ratio.zarr" "$out/rank-ratio" <<'EOF'
import sys

import mcs_sweep

runs = mcs_sweep.load(sys.argv[1])
figure = runs.mcs.plot(x="rank_ratio")
for ax, rho in zip(figure.axes, runs.rho.values):
    line = mcs_sweep.branches(rho=rho, delta=0).alpha_easy
    ax.axhline(line, color="black", linestyle=":")
    end = 0.98 if rho == 1 else 0.68  # clear of the other lines
    ax.text(end, line, r"easy for $R \ll M$", ha="right", va="bottom", transform=ax.get_yaxis_transform())
for ending in ("png", "pdf", "svg"):
    figure.savefig(f"{sys.argv[2]}.{ending}", dpi=200)
EOF
