# shellcheck shell=bash
# The commands of `amfs tier` and its daemon, on 64 MiB of persistent memory with regions of 2 MiB.

# shellcheck source=/dev/null
. /opt/suites/tap.sh

mib=$((1 << 20))
nobody=(setpriv --reuid=65534 --regid=65534 --clear-groups)

# usage: says PATTERN COMMAND...
says() {
	ends_with 0 "$@"
}

refuses() {
	ends_with 1 "$@"
}

# usage: lies FILE FAST_MIB COLD_MIB [PINNED]
lies() {
	local pattern="\"fast_bytes\": $(($2 * mib)),\s+\"cold_bytes\": $(($3 * mib)),\s+\"pinned\": ${4-false}"

	says "$pattern" amfs tier status --json "$1"
}

# usage: eventually COMMAND...
eventually() {
	local deadline=$((SECONDS + 30))

	until "$@" > /dev/null; do
		((SECONDS < deadline)) || return
		sleep 0.2
	done
}

# Reads the start of the ninth MiB of `spot` again and again, until `stop_reading`.
start_reading() {
	perl -e 'use Fcntl; sysopen(F, "spot", O_RDONLY) or die;
		while (1) { sysseek(F, 8 << 20, 0); sysread(F, $_, 4096) or die; select(undef, undef, undef, 0.002) }' &
	reader=$!
}

stop_reading() {
	kill "$reader"
	wait "$reader" || true
}

# usage: start_daemon OPTION...
start_daemon() {
	: > /tmp/log
	env -C / amfs tier run "$@" /mnt/amfs 2>> /tmp/log &
	daemon=$!
	eventually grep watching /tmp/log
}

# usage: daemon_ends NAME PATTERN
daemon_ends() {
	local status=0

	wait "$daemon" || status=$?
	check "$1" says "$2.*status 0" echo "$(< /tmp/log) status $status"
}

head -c 8M /dev/urandom > /tmp/original
odd=$'tree/\e[2J $(odd)'
mkdir -p tree/below
cp /tmp/original tree/file
head -c 1M /tmp/original | tee tree/below/small > "$odd"
ln -s /etc/passwd tree/link
mkfifo tree/pipe

check 'new data is in persistent memory' lies tree/file 8 0
check 'demote takes a range' says '^demoted: 3.00 MiB$' amfs tier demote --offset 1M --length 3M tree/file
check 'status shows both parts' lies tree/file 5 3
check 'demote takes a tree' says '^demoted: 7.00 MiB$' amfs tier demote tree
check 'status lists a tree for any user' \
	says '0 B +1.00 MiB +no +tree/\\x1b\[2J \$\(odd\)' "${nobody[@]}" amfs tier status -r tree
check 'promote takes a range' says '^promoted: 2.00 MiB$' amfs tier promote --offset 6M tree/file
check 'the data is unchanged' cmp /tmp/original tree/file
check 'moves take root' refuses 'takes root' "${nobody[@]}" amfs tier promote tree
check 'another file system is refused' refuses '/etc is not on AMFS' amfs tier promote tree /etc
check 'and then nothing moves' lies tree/file 2 6

check 'pin promotes' says '^promoted: 8.00 MiB$' amfs tier pin tree
cp tree/below/small tree/below/new
check 'a new file is pinned too' lies tree/below/new 1 0 true
check 'a pinned file is not demoted' refuses 'tree/file: it is pinned' amfs tier demote tree/file
check 'unpin' amfs tier unpin tree
check 'it moves nothing' lies tree/file 8 0
check 'and allows demotion' says '^demoted: 11.00 MiB$' amfs tier demote tree

touch held
amfs atomic on held
exec {held}> held
printf %8192s x >&"$held"
check 'what a section holds is not called demoted' refuses '8.00 KiB cannot move' amfs tier demote held
exec {held}>&-
rm held

amfs-hotspot fill large 72M
check 'what cannot fit is not pinned' refuses '72.00 MiB would not fit' amfs tier pin large
check 'nor drained' refuses 'would not fit.*delete files' amfs tier drain .
check 'and nothing has moved for it' lies tree/file 0 8
rm large

amfs-hotspot fill spot 16M
amfs tier demote spot > /dev/null
start_daemon --interval 0.2 --demote-after 3 --min-load 10
check 'a second daemon is refused' refuses 'stop it first' amfs tier run .
check 'so is a drain' refuses 'stop it first' amfs tier drain .
start_reading
check 'the daemon promotes the hot region' eventually lies spot 2 14
stop_reading
check 'and demotes it when it has cooled' eventually lies spot 0 16
mount -o remount,region=4M /mnt/amfs
start_reading
check 'it follows a change of the region size' eventually lies spot 4 12
stop_reading
eventually lies spot 0 16
kill -TERM "$daemon"
daemon_ends 'SIGTERM ends it' 'in all: promoted [1-9].* MiB, demoted [1-9]'

mount -o remount,region=2M /mnt/amfs
start_daemon --interval 0.2 --policy busy-rate --busy 1,2,3 --demote-after 1000
amfs-hotspot run spot 100:0:4000 --spot 100 --pace 100000 > /dev/null
check 'the busy-rate policy gives back what it took' eventually lies spot 0 16
cd /
eventually umount /mnt/amfs
daemon_ends 'it ends when the volume is unmounted' 'unmounted.*in all: promoted [1-9]'
volume mount
cd /mnt/amfs || exit

amfs tier demote spot > /dev/null
# With the default of --top, all eight regions would form one group that never cools.
start_daemon --interval 0.05 --top 2 --min-load 10 --demote-after 1 --promote-after 1 --budget 8M
check 'reads and writes stay right while it moves regions' amfs-hotspot run spot 56:0:30000 --pace 3000
kill -INT "$daemon"
daemon_ends 'it has moved some' 'in all: promoted [1-9].* MiB, demoted [1-9]'

exec 3< tree/file
rm tree/file
check 'drain' amfs tier drain tree/below
check 'it empties the cold device' says '"cold_used_bytes": 0,' amfs tier status --json .
check 'of an unlinked file too' cmp /tmp/original /dev/fd/3
exec 3<&-

amfs-hotspot trace --minutes 20 --rate 10 --pace 1000 | gzip > /tmp/trace.gz
check 'analyze finds the spot of a generated trace' \
	says 'spots cover [5-8]\.[0-9] regions and take (6[6-9]|7[0-4])' amfs tier analyze --min-load 5 /tmp/trace.gz
check 'simulate reads a pipe' \
	says 'no-promotion +100.0%.*proactive +[3-5][0-9]\.' amfs tier simulate --min-load 5 - < /tmp/trace.gz
check_volume
