#!/bin/bash
# usage: tier.sh OPERATIONS
# fsx and the section exerciser, while the data of their files moves between the tiers.

# shellcheck source=tests/suites/tap.sh
. /opt/suites/tap.sh

# usage: moving NAME COMMAND...
moving() {
	check "$1" amfs-churn --least 20 . -- "${@:2}"
}

for no_msync in false true; do
	{ echo "nomsyncafterwrite = $no_msync" && cat /opt/suites/fsx.toml; } > /tmp/fsx.toml
	# fsx 0.3.2 never unmaps what it reads through a mapping, so one process cannot go on for ever.
	for ((done = 0; done < $1; done += 10000)); do
		moving "fsx from operation $done, nomsyncafterwrite = $no_msync" \
			/opt/fsx/bin/fsx -f /tmp/fsx.toml -N $(($1 < 10000 ? $1 : 10000)) -S $((done + 1)) -P /tmp fsx
	done
done
sha1sum "$PWD/fsx" > /tmp/sums
moving 'the section exerciser' amfs-exercise --seed 1 --operations "$1" sections

check_volume
check 'the file is the same afterwards' sha1sum --check /tmp/sums
