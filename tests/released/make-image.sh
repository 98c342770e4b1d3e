#!/bin/bash
# Makes a golden image that uses every feature of the format, and its manifest. A released image is
# never made again: a new format version, or a new feature, gets a directory of its own.
#
# usage: cargo xtask run --size 80M --cold 16M --share tests/released -- /host/make-image.sh NAME
# shellcheck disable=SC2094 # `lines` takes the name of a file as text, and does not read it.
set -eu -o pipefail

out=/host/$1
mkdir "$out"

# usage: lines TEXT BYTES
# Prints numbered lines, so that no two pages are alike.
lines() {
	head -c "$2" <(seq -f "$1 %.0f" 1 "$2")
}

cd /
umount /mnt/amfs
mkfs.amfs -f -q -L 'golden image' --cold /dev/cold0 /dev/pmem0 16M
mount -t amfs -o noatime,watermark=100,acl=rich,acl_store=4 /dev/pmem0 /mnt/amfs
cd /mnt/amfs

# Content: trees of every height that matters, holes, and unwritten blocks
: > empty
lines small 100 > small
lines pages 50000 > pages
lines journalled 30000 > journalled
lines sparse 5000 | dd of=sparse bs=1M seek=3 status=none
truncate -s 5M sparse
lines far 4096 | dd of=far bs=4096 seek=$((1 << 43)) status=none
lines reserved 6000 > reserved
fallocate -o 16K -l 16K reserved
fallocate -n -o 64K -l 16K reserved
lines punched 40000 > punched
fallocate -p -o 6000 -l 12000 punched
head -c 4M /dev/zero | tr '\0' x > extents

# Growing moves the journal.
amfs grow . > /dev/null

# Names
mkdir -p crowd deep/er/still
(cd crowd && touch name-that-takes-two-cells-{1..150} && rm name-*-1?)
touch "$(printf 'n%.0s' {1..255})" $'new\nline \xff*'
ln pages deep/er/second-name
ln -s ../pages deep/link
ln -s "$(printf 'x%.0s' {1..4095})" long-link
mkfifo pipe
mknod character c 1 3
mknod block b 259 70000
perl -MIO::Socket::UNIX -e 'IO::Socket::UNIX->new(Local => "socket") or die'

# Attributes
touch tagged before-1970 after-2446 immutable append-only
setfattr -n user.small -v value tagged
setfattr -n user.empty tagged
setfattr -n user.large -v "$(lines large 5000)" tagged
setfattr -n trusted.binary -v 0x00ff00 tagged
setcap cap_net_raw=p tagged
chown 70000:80000 small
chmod 6751 small
chmod 1777 deep
touch -d '1902-01-01 00:00:00.123456789 UTC' before-1970
touch -d '9999-01-01 00:00:00.999999999 UTC' after-2446
chattr +i immutable
chattr +a +d +A +S append-only
chattr +D deep/er

mkdir posix rich atomic pinned
setfacl -m u:1001:rwx,u:1002:r,g:1003:rx,d:u:1001:rw,d:g:1004:r posix
nfs4_setfacl -a D:fd:1002:w,A:fdg:1003:rxtc,A:fd:EVERYONE@:rwax rich
amfs atomic on atomic
amfs tier pin pinned
for dir in posix rich atomic pinned; do
	lines "$dir" 5000 > "$dir/heir"
done

phonebook heap Ada 1815 Alan 1912 > /dev/null

# Both tiers
lines cold 70000 > cold
lines mixed 70000 > mixed
amfs tier demote cold mixed
lines newer 5000 | dd of=mixed bs=1 seek=20000 conv=notrunc status=none

cd /
umount /mnt/amfs
amfs-interrupt /dev/pmem0 journalled 20000
xz < /dev/pmem0 > "$out/pmem.img.xz"
xz < /dev/cold0 > "$out/cold.img.xz"

mount -t amfs -o noatime,watermark=100 /dev/pmem0 /mnt/amfs
/host/describe.sh > "$out/manifest.txt"
