# shellcheck shell=bash
# Running a volume: enlarging its devices while it is in use, discards, monitoring, and progress on a terminal.

# shellcheck source=/dev/null
. /opt/suites/tap.sh

fast=/dev/mapper/fast cold=/dev/mapper/cold

# usage: map NAME DEVICE FIRST_MEBIBYTE:MEBIBYTES...
map() {
	local name=$1 device=$2 piece at=0
	shift 2

	for piece; do
		echo "$((at << 11)) $((${piece#*:} << 11)) linear $device $((${piece%:*} << 11))"
		((at += ${piece#*:}))
	done > /tmp/table
	if [ -e "/dev/mapper/$name" ]; then
		dmsetup reload "$name" /tmp/table && dmsetup resume "$name"
	else
		dmsetup create "$name" /tmp/table && dmsetup mknodes
	fi
}

shows() {
	[ "$(cat /sys/fs/amfs/dm-*/"$1")" = "$2" ]
}

# usage: on_terminal WORDS COMMAND
on_terminal() {
	TERM=xterm script --quiet --return --command "stty cols 100 rows 24; $2" /dev/null | grep -a "$1"
}

# usage: cold_block NUMBER
cold_block() {
	dd if=$cold bs=4096 skip="$1" count=1 iflag=direct status=none
}

first_block_of() {
	xfs_io -r -c fiemap "$1" | awk 'NR == 2 { split($3, range, "."); printf "%d", range[1] % 2 ^ 43 / 8 }'
}

is_discarded() {
	cold_block "$1" | cmp - <(head -c 4096 /dev/zero)
}

is_valid_prometheus() {
	local comment='# (HELP amfs_\w+ .+|TYPE amfs_\w+_total counter|TYPE amfs_\w+ gauge)'
	local sample='amfs_\w+\{device="dm-[0-9]+",mountpoint="([^"\\]|\\["\\n])+"\} [0-9]+'

	amfs stats --prometheus "$1" | tee /tmp/metrics
	! grep -Evx "$comment|$sample" /tmp/metrics && grep '^amfs_journal_lanes{.*} 19$' /tmp/metrics &&
		grep '^amfs_demoted_bytes_total{.*} [1-9]' /tmp/metrics
}

# The space that is added has held another file system.
mkfs.ext4 -q -F -b 1024 /dev/pmem0
map fast /dev/pmem0 0:32
map cold /dev/cold0 0:64
mkfs.amfs -f -q --cold $cold $fast
mount -t amfs $fast /mnt/amfs
cd /mnt/amfs || exit
head -c 40M /dev/urandom > /tmp/data
cp /tmp/data old

map fast /dev/pmem0 100:40 0:32
check 'a device with new space at its start is refused' fails_with 'does not suit' amfs grow .
map fast /dev/pmem0 0:32
amfs tier demote old > /dev/null
map cold /dev/cold0 300:40 0:64
check 'so is such a cold device' fails_with 'does not suit' amfs grow .
map cold /dev/cold0 0:64

(until [ -e /tmp/stop ]; do amfs-exercise --seed $RANDOM --operations 300 file > /dev/null && rm file || exit; done) &
load=$!
map fast /dev/pmem0 0:64
check 'a device that has become longer' succeeds_with 'grown from 32.00 MiB to 64.00 MiB' amfs grow .
map fast /dev/pmem0 0:64 300:120 64:120
map cold /dev/cold0 0:400
check 'one with new pieces, and the cold one' succeeds_with 'to 400.00 MiB' amfs grow $fast
check 'the journal has more lanes' shows journal_lanes 19
check 'a second time changes nothing' succeeds_with 'stays at 304.00 MiB' amfs grow .
check 'it does not shrink' fails_with 'cannot shrink' amfs grow . 100M
check 'nor pass its device' fails_with 'enlarge it first' amfs grow . 1G
touch /tmp/stop
wait $load
check 'both tiers take more than they had' xfs_io -f -c 'pwrite -q -b 4m -S 7 0 220m' new
amfs tier demote new > /dev/null
check 'the added memory can be mapped' xfs_io -f -c 'falloc 0 200m' -c 'pwrite -q -S 5 190m 4m' -c 'mmap -w 190m 4m' \
	-c 'mread 190m 4m' -c 'mwrite -S 6 191m 8k' -c 'msync -s 190m 4m' mapped
rm mapped

mkdir 'a "b\c'
check 'the report for Prometheus parses' is_valid_prometheus "$PWD/a \"b"'\c'
check 'perf counts the events' succeeds_with amfs:amfs_alloc sh -c \
	'perf stat -x , -e amfs:amfs_alloc cp /usr/bin/bash . 2>&1 | grep "^[1-9]"'

amfs tier demote old > /dev/null
freed=$(first_block_of new)
check 'a cold block has data' succeeds_with '07 07' od -t x1 <(cold_block "$freed")
rm new
check 'fstrim' ends_with 0 ': 3[0-9.]+ MiB' fstrim -v .
check 'it has discarded that block' is_discarded "$freed"
check 'and keeps to its range' succeeds_with '(4194304 bytes)' fstrim -v -o 390M -l 4M .
check 'only root may' fails_with 'not permitted' setpriv --reuid 1000 fstrim .

cd /
umount /mnt/amfs
check 'fsck finds no damage, and no old signature' test "$(fsck.amfs -n $fast | grep -cv ': clean')" = 0
check 'fsck shows progress' on_terminal 'checking' "fsck.amfs -n $fast"
mount -t amfs $fast /mnt/amfs
check 'the old data is intact' cmp /tmp/data /mnt/amfs/old
check 'drain shows progress' on_terminal 'B/40.00 MiB' 'amfs tier drain /mnt/amfs'
check 'defrag shows progress' on_terminal surveying 'amfs defrag /mnt/amfs'
map fast /dev/pmem0 0:64 300:120 64:130
check 'grow shows progress' on_terminal growing 'amfs grow /mnt/amfs'
umount /mnt/amfs
dmsetup remove fast cold

mkfs.amfs -f -q /dev/pmem0
mount -t amfs /dev/pmem0 /mnt/amfs
check 'with no cold device there is nothing to trim' fails_with 'not supported' fstrim /mnt/amfs
check_volume
