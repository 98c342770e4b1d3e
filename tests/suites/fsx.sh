#!/bin/bash
# usage: fsx.sh OPERATIONS
# Two files share the operations: one syncs each mapped write, and one leaves it dirty.

# shellcheck source=tests/suites/tap.sh
. /opt/suites/tap.sh

# fsx 0.3.2 never unmaps what it reads through a mapping, so one process cannot go on for ever.
per_process=10000
rounds=$(($1 / 2 / per_process))

# usage: exercise FILE NO_MSYNC
exercise() {
	local round

	{ echo "nomsyncafterwrite = $2" && cat /opt/suites/fsx.toml; } > "/tmp/$1.toml" || return
	for ((round = 0; round < rounds; round++)); do
		/opt/fsx/bin/fsx -f "/tmp/$1.toml" -N $per_process -S $((2 * round + $1)) -P /tmp "file$1" 2>&1 |
			tail -n 50 || return
	done
}

check "$((rounds * per_process)) operations with msync" exercise 1 false &
checks=1
check "$((rounds * per_process)) operations without msync" exercise 2 true
wait

sha1sum "$PWD"/file[12] > /tmp/sums
check_volume
check 'the files are the same afterwards' sha1sum --check /tmp/sums
