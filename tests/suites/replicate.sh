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

mount -o remount,acl=rich /mnt/amfs
amfs-replicas check /mnt/amfs /mnt/amfs "$@" || echo "not ok - amfs-replicas ended with $?"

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
check 'that stops deleting' says 'rolled back' replicate /mnt/spare /tmp/spare --delete
check 'and makes a full comparison' mirrors /mnt/spare /tmp/spare --delete --accept-source
umount /mnt/spare
volume mount /dev/pmem1 /mnt/spare
check 'a new mount makes none' says '"full_comparison":null,"files":0' replicate /mnt/spare /tmp/spare --json

mkdir -p /run/sshd 'by ssh/mounted'
ssh-keygen -q -t ed25519 -N '' -f /tmp/key
/usr/sbin/sshd -D -f /dev/null -h /tmp/key -o ListenAddress=127.0.0.1 -o StrictModes=no \
	-o AuthorizedKeysFile=/tmp/key.pub -o KexAlgorithms=curve25519-sha256 &
server=$!
echo "localhost $(< /tmp/key.pub)" > /tmp/hosts
echo text > 'by ssh/-a *'
until (: < /dev/tcp/127.0.0.1/22) 2> /dev/null; do
	kill -0 $server
	sleep 0.1
done
check 'through ssh' mirrors 'by ssh' "localhost:/tmp/a copy; \$HOME" \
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
