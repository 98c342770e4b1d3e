#!/bin/bash
# The kernel's own selftests. They work in /tmp or in the current directory, so both are on the
# volume, and so are the programs.

# shellcheck source=tests/suites/tap.sh
. /opt/suites/tap.sh

# Cases that assume a page cache where AMFS needs none, each with its reason
declare -A excluded=(
	['global.check_file_mmap']='expects readahead into the page cache'
	['cachestat fails with normal file']='expects write(2) to fill the page cache'
	['cachestat fsync fails with normal file']='expects write(2) to fill the page cache'
)
if [ "$FS" = ext4 ]; then
	for type in stream dgram seqpacket; do
		excluded["xattr_socket.$type.large_xattr_value"]='ext4 keeps all xattrs in one block'
	done
fi

# Runs a program that prints TAP, and passes its results on.
selftest() {
	local output status=0 line name failures=0 results=0 unexpected=''

	output=$(timeout --kill-after=5 120 "./$1" "${@:2}" 2>&1) || status=$?
	while IFS= read -r line; do
		case $line in
		'ok '*)
			echo "ok $((++checks)) $1: ${line#ok * }"
			results=$((results + 1))
			;;
		'not ok '*)
			name=${line#not ok * }
			if [ -n "${excluded[$name]-}" ]; then
				echo "ok $((++checks)) $1: $name # SKIP ${excluded[$name]}"
			else
				unexpected=yes
				echo "not ok $((++checks)) $1: $name"
			fi
			failures=$((failures + 1))
			;;
		esac
	done <<< "$output"
	# ofdlocks plans four results and gives five, which alone makes it exit with 1.
	if [ "$1" = ofdlocks ] && ((status == 1 && results == 5)); then
		status=0
	fi
	if ((status > 128 || (failures == 0 && (status != 0 || results == 0)))); then
		unexpected=yes
		echo "not ok $((++checks)) $1 exited with status $status"
	fi
	[ -z "$unexpected" ] || comment "$(grep -vE '^ok |^# +(RUN|OK) ' <<< "$output" | cut -c -200)"
}

# The other splice selftests read only /proc, /sys and /dev/null.
splice_whole_file() {
	head -c 50000 /dev/urandom > spliced && ./splice_read spliced | cmp - spliced
}

mkdir --mode=1777 tmp
mount --bind tmp /tmp
cp -r /opt/kselftests .
cd kselftests || exit

# What execveat expects to find beside itself
mkdir subdir
printf '#!/bin/bash\nexit $*\n' > script
chmod +x script
touch Makefile
ln -s execveat execveat.symlink
install --mode=644 execveat execveat.denatured

# openat2's rename_attack_test is left out. Its 800,000 path walks take minutes under emulation.
selftest ofdlocks
selftest mincore_selftest
selftest test_cachestat
selftest openat2_test
selftest resolve_test
selftest emptypath_test
selftest rw_hint_test
selftest xattr_socket_test
selftest execveat
selftest non-regular
selftest map_populate
selftest guard-regions -v file
check splice_read splice_whole_file

umount /tmp
check_volume
