#!/bin/sh
# A sweep from the shell: the Heston call at three correlations, a study each, gathered into one table.
# Usage: experiments/sweep.sh [OUTPUT_FOLDER]
set -eu

root=$(dirname "$0")/..
out=${1:-$root/results/sweep}
correlations="-0.5 0 0.5"

for rho in $correlations; do
    # The config's reference holds for its own correlation only.
    vrmc run "$root/configs/heston.yaml" --out "$out" --workers 1 --quiet \
        --set "name=heston_rho_$rho" --set "sde.correlation=$rho" --set reference=null \
        --set 'epsilon=[0.2, 0.1]' --set repetitions=4 --set 'estimators={mlmc: {}}' >/dev/null
done

header=yes
for rho in $correlations; do
    summary=$out/heston_rho_$rho/summary.csv
    [ "$header" = no ] || sed -n '1s/^/correlation,/p' "$summary"
    header=no
    sed "1d; s/^/$rho,/" "$summary"
done >"$out/sweep.csv"
cat "$out/sweep.csv"
