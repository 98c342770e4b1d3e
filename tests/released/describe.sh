#!/bin/bash
# Prints the manifest of the volume on /dev/pmem0: all that a user can learn of each file.
# It must be mounted on /mnt/amfs with noatime.
set -eu -o pipefail
export LC_ALL=C TZ=UTC
cd /mnt/amfs

# usage: each 'FIND_TESTS' COMMAND...
each() {
	local tests
	read -ra tests <<< "$1"
	shift

	echo "== $*"
	find . "${tests[@]}" -print0 | sort -z | xargs -0 "$@"
}

amfs probe /dev/pmem0
stat -f -c '%b blocks, %f free' .
each -true stat -c '%N|%F|%a|%u:%g|%h|%s|%b|%i|%t:%T|%.9X|%.9Y|%.9Z|%.9W'
each -true getfattr -h -d -m - -e hex
each '( -type f -o -type d )' lsattr -d -v
each '( -type f -o -type d ) ! -path ./crowd/*' amfs atomic show
each '-type f -size -100M' sha256sum
each '-type f -size +0' xfs_io -r -c 'seek -a -r 0' -c fiemap
echo '== the far page'
tail -c 4096 far | sha256sum
echo '== pinned'
amfs tier status -r . | grep ' yes '
echo '== the order of a directory'
find crowd -mindepth 1 | sha256sum
