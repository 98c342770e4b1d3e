#!/bin/bash
# usage: fsx.sh OPERATIONS
# Two runs share the operations: one syncs each mapped write, and one leaves it dirty.

# shellcheck source=tests/suites/tap.sh
. /opt/suites/tap.sh

operations=$(($1 / 2))

# usage: exercise SEED NO_MSYNC
exercise() {
	{ echo "nomsyncafterwrite = $2" && cat /opt/suites/fsx.toml; } > "/tmp/$1.toml" &&
		/opt/fsx/bin/fsx -f "/tmp/$1.toml" -N "$operations" -S "$1" -P /tmp "file$1" 2>&1 | tail -n 50
}

check "$operations operations with msync" exercise 1 false &
checks=1
check "$operations operations without msync" exercise 2 true
wait

sha1sum "$PWD"/file[12] > /tmp/sums
check_volume
check 'the files are the same afterwards' sha1sum --check /tmp/sums
