# shellcheck shell=bash
# `amfs replicate` from a volume.
#
# usage: . replicate.sh RUNS WORD...
# RUNS is how often a busy ledger is copied. The words choose cases of `amfs-replicas check`.

# shellcheck source=/dev/null
. /opt/suites/tap.sh

runs=$1
shift

# usage: replicate SOURCE COPY FLAG...
replicate() {
	amfs replicate --state "/tmp/state-${1##*/}" "$@"
}

mirrors() {
	replicate "$@" && amfs-replicas compare "$1" "${2#*:}"
}

# usage: says WORDS COMMAND...
says() {
	local words=$1 output

	shift
	output=$("$@" 2>&1) || true
	echo "$output"
	[[ $output == *"$words"* ]]
}

# Each copy must balance, and have more payments than the one before.
ledger_balances() {
	local run audit before=-1

	for ((run = 1; run <= runs; run++)); do
		replicate books /tmp/books && audit=$(amfs-ledger audit /tmp/books/ledger) || return
		echo "run $run: $audit"
		((${audit%% *} > before)) || return
		before=${audit%% *}
	done
}

# The volume goes back to an image that was taken while a run was sending.
roll_back_into_a_run() {
	local run

	head -c 300K /dev/urandom > /mnt/spare/1
	head -c 200K /dev/urandom > /mnt/spare/2
	replicate /mnt/spare /tmp/spare --delete --workers 1 --batch-size 1 --bwlimit 100K &
	run=$!
	until compgen -G '/tmp/spare/.amfs-replicate-*/0/1.*'; do
		kill -0 $run || return
		sleep 0.05
	done
	fsfreeze --freeze /mnt/spare && cp /dev/pmem1 /tmp/image && fsfreeze --unfreeze /mnt/spare || return
	echo later > /mnt/spare/2
	wait $run && grep -x later /tmp/spare/2 || return
	umount /mnt/spare && cp /tmp/image /dev/pmem1 && volume mount /dev/pmem1 /mnt/spare
}

# usage: remount_spare [COMMAND...]
# The command runs while the volume is not mounted.
remount_spare() {
	umount /mnt/spare && "${@:-true}" && volume mount /dev/pmem1 /mnt/spare
}

# usage: mount_40_times [marking]
# A remount to read-only takes a mark.
mount_40_times() {
	python3 -c 'import ctypes, sys
libc, MS_RDONLY, MS_REMOUNT = ctypes.CDLL(None), 1, 32
for _ in range(40):
	assert libc.mount(b"/dev/pmem1", b"/mnt/spare", b"amfs", 0, None) == 0
	if sys.argv[1:]:
		assert libc.mount(None, b"/mnt/spare", None, MS_REMOUNT | MS_RDONLY, None) == 0
	assert libc.umount(b"/mnt/spare") == 0' "$@"
}

# usage: zero_and_repair BLOCK FLAG
zero_and_repair() {
	local status=0

	dd if=/dev/zero of=/dev/pmem1 bs=4096 seek="$1" count=1 conv=fsync status=none || return
	fsck.amfs "$2" /dev/pmem1 || status=$?
	((status == 1))
}

# Makes a hole of the start of the file 1.
lose_data() {
	local block

	block=$(amfs inspect --json /dev/pmem1 tree /1 | grep -oPm1 '"block": ?\K\d+' | head -1) &&
		zero_and_repair "$block" -y
}

as_nobody() {
	setpriv --reuid 65534 --regid 65534 --clear-groups \
		amfs replicate --state /tmp/nobody/state /mnt/spare/own /tmp/nobody/copy
}

stops_a_service() {
	local status=0

	timeout 60 amfs replicate --state /tmp/state-spare --every 1s /mnt/spare /tmp/spare || status=$?
	((status == 3))
}

# A thaw must come even if the command hangs.
copy_while_frozen() {
	local run

	echo frozen > /mnt/spare/2
	fsfreeze --freeze /mnt/spare || return
	mirrors /mnt/spare /tmp/spare --verify && touch /tmp/copied &
	run=$!
	timeout 120 tail --pid=$run -s 0.1 -f /dev/null
	mv /tmp/copied /tmp/copied-in-time
	fsfreeze --unfreeze /mnt/spare && wait $run && test -e /tmp/copied-in-time
}

# usage: cases COPIES WORD...
cases() {
	amfs-replicas check /mnt/amfs "$@" || echo "not ok - amfs-replicas ended with $?"
}

mount -o remount,acl=rich /mnt/amfs
cases /mnt/amfs "$@" rich::held rich::refused_by_rsync
cases /tmp rich::held_through_any rich::held_with rich::refused_by_rsync
mkdir /tmp/bare
mount -t ramfs ramfs /tmp/bare
cases /tmp/bare bare::
umount /tmp/bare
volume format /dev/pmem1
volume mount /dev/pmem1 /mnt/spare
cases /mnt/spare rich::refused_by_the_volume
umount /mnt/spare

mkdir books
amfs-ledger create books/ledger > /dev/null
amfs-ledger pay books/ledger > /dev/null &
payer=$!
check "a busy ledger balances after each of $runs runs" ledger_balances
kill $payer
wait $payer || true

volume format /dev/pmem1
volume mount /dev/pmem1 /mnt/spare
check 'a volume is rolled back into a run' roll_back_into_a_run
remount_spare mount_40_times
check 'that stops a run, even after many mounts' fails_with 'rolled back' replicate /mnt/spare /tmp/spare
remount_spare mount_40_times marking
check 'and after the volume has forgotten it' fails_with 'rolled back' replicate /mnt/spare /tmp/spare --delete
check 'and the copy is as it was' grep -x later /tmp/spare/2
install -d -o 65534 -g 65534 /mnt/spare/own /tmp/nobody
install -o 65534 -g 65534 /dev/null /mnt/spare/own/file
check 'until the source is accepted' mirrors /mnt/spare /tmp/spare --delete --accept-source
remount_spare mount_40_times marking
check 'a forgotten mark then stops no run' succeeds_with 'mounted too often' replicate /mnt/spare /tmp/spare --json
check 'an ordinary user has a copy too' as_nobody

remount_spare mount_40_times
check 'the superblock is repaired' remount_spare zero_and_repair 0 -p
touch /mnt/spare/new
check 'neither that nor many mounts cost anything' \
	succeeds_with '"full_comparison":null,"files":1,' replicate /mnt/spare /tmp/spare --delete --json
check 'a frozen volume is copied' copy_while_frozen

cp /mnt/spare/1 /tmp/whole
check 'a repair loses data' remount_spare lose_data
check 'that stops a run' fails_with 'with loss' replicate /mnt/spare /tmp/spare
check 'and a service' stops_a_service
check 'and an ordinary user' fails_with 'with loss' as_nobody
check 'and a run with a new state' fails_with 'with loss' amfs replicate --state /tmp/new /mnt/spare /tmp/spare
check 'the copy is still whole' cmp /tmp/whole /tmp/spare/1
cp /tmp/spare/1 /mnt/spare/1
check 'and mends the source' mirrors /mnt/spare /tmp/spare --accept-source
umount /mnt/spare
check 'a bare mount point is no source' fails_with 'not be mounted' replicate /mnt/spare /tmp/spare
volume mount /dev/pmem1 /mnt/spare
check 'and the volume goes on when it is back' replicate /mnt/spare /tmp/spare
xfs_io -x -c shutdown /mnt/spare
check 'a volume that has shut down fails a run' ends_with 1 'Input/output error' replicate /mnt/spare /tmp/spare
remount_spare

mkdir -p /run/sshd 'by ssh/mounted' "/tmp/a copy1; \$HOME"
ssh-keygen -q -t ed25519 -N '' -f /tmp/key
seq 5 > /tmp/banner
/usr/sbin/sshd -D -f /dev/null -h /tmp/key -o ListenAddress=127.0.0.1 -o StrictModes=no \
	-o AuthorizedKeysFile=/tmp/key.pub -o KexAlgorithms=curve25519-sha256 -o Banner=/tmp/banner &
server=$!
echo "localhost $(< /tmp/key.pub)" > /tmp/hosts
echo text > 'by ssh/-a *'
until (: < /dev/tcp/127.0.0.1/22) 2> /dev/null; do
	kill -0 $server
	sleep 0.1
done
check 'through ssh' mirrors 'by ssh' "localhost:/tmp/a copy[1]; \$HOME" --delete \
	--rsh 'ssh -i /tmp/key -o UserKnownHostsFile=/tmp/hosts'
kill $server
wait $server || true

mount -t tmpfs tmpfs 'by ssh/mounted'
touch 'by ssh/mounted/foreign'
check 'another mount is named' says 'mounted: another file system' replicate 'by ssh' /tmp/mounts
check 'and not entered' test ! -e /tmp/mounts/mounted/foreign
umount 'by ssh/mounted'

echo covered > 'by ssh/mounted/own'
replicate 'by ssh' /tmp/mounts > /dev/null
echo spoiled > /tmp/mounts/mounted/own
mount -t tmpfs tmpfs 'by ssh/mounted'
replicate 'by ssh' /tmp/mounts --full --delete > /dev/null
check 'what a mount covers is not deleted' test -e /tmp/mounts/mounted/own
umount 'by ssh/mounted'
check 'what a full comparison could not reach is compared later' mirrors 'by ssh' /tmp/mounts
check_volume
