# shellcheck shell=bash
# What users stored with each released format opens whole, and their mount options still work.

# shellcheck source=/dev/null
. /opt/suites/tap.sh

# A rich ACL is compared as it is stored, in trusted.amfs.acl. The two lists that are shown for it
# are worked out from that.
without_shown_acls() {
	awk '/^# file: / { is_rich = /^# file: rich/ } !(is_rich && /^system\.(nfs4_acl|posix_acl_access)=/)'
}

# In the manifest of format-1, st_blocks leaves out extended attributes. An ACL takes one block, and the
# attributes of the file "tagged" take three.
with_xattr_blocks() {
	awk -F '|' -v 'OFS=|' '
		NF > 7 && $1 ~ /^.\.\/(posix|rich)(\/heir)?.$/ { $7 += 8 }
		NF > 7 && $1 ~ /^.\.\/tagged.$/ { $7 += 24 }
		{ print }'
}

# The table of `amfs tier status` is compared by its fields, because its columns are as wide as
# their content.
without_padding() {
	awk '/^== / { is_table = /^== pinned/ } is_table { $1 = $1 } { print }'
}

# usage: with_more_free BLOCKS
with_more_free() {
	awk -v "more=$1" '/^[0-9]+ blocks, [0-9]+ free$/ { $3 += more } { print }'
}

# usage: manifest_today [BLOCKS_FREED]
manifest_today() {
	if [ "${image##*/}" = format-1 ]; then
		with_xattr_blocks < "$image/manifest.txt" | with_more_free "${1:-0}"
	else
		cat "$image/manifest.txt"
	fi
}

# usage: matches_manifest [BLOCKS_FREED]
matches_manifest() {
	diff <(manifest_today "$@" | without_shown_acls | without_padding) \
		<(/opt/released/describe.sh | without_shown_acls | without_padding)
}

has_replayed() {
	cmp <(head -c 20000 /mnt/amfs/journalled) <(head -c 20000 /dev/zero | tr '\0' J)
}

# usage: may_write USER FILE
may_write() {
	setpriv --reuid "$1" --regid "$1" --clear-groups test -w "$2"
}

enforces_acls() {
	may_write 1001 posix/heir && ! may_write 1002 posix/heir &&
		may_write 1005 rich/heir && ! may_write 1002 rich/heir
}

takes_changes() {
	phonebook heap Grace 1906 && cp mixed copy && amfs tier promote cold mixed && cmp mixed copy &&
		chattr -i -a immutable append-only && find . -mindepth 1 -delete
}

takes_options() {
	local option

	while read -r option; do
		mount -o "remount,$option" /mnt/amfs || return
	done < /opt/released/mount-options.txt
}

load_image() {
	xz -dc "$image/pmem.img.xz" | dd of=/dev/pmem0 bs=1M conv=fsync status=none
	xz -dc "$image/cold.img.xz" | dd of=/dev/cold0 bs=1M conv=fsync status=none
}

image=/opt/released/format-1
load_image
check 'format-1 can be upgraded' succeeds_with 'freed 28.00 KiB' amfs upgrade /dev/pmem0
check 'it is then clean' succeeds_with clean fsck.amfs -n /dev/pmem0
mount -t amfs -o noatime,watermark=100 /dev/pmem0 /mnt/amfs
# One of the seven nodes was that of an unlinked file, which any mount frees.
check 'and still as in the manifest' matches_manifest 6
check 'it grows' succeeds_with 'to 80.00 MiB' amfs grow /mnt/amfs
umount /mnt/amfs
check 'and is still clean' succeeds_with clean fsck.amfs -n /dev/pmem0

for image in /opt/released/format-*; do
	load_image
	check "${image##*/} awaits a replay" succeeds_with 'journal is not empty' fsck.amfs -n /dev/pmem0
	mount -t amfs -o noatime,watermark=100 /dev/pmem0 /mnt/amfs
	cd /mnt/amfs || return
	check 'its record is replayed' has_replayed
	check 'every byte and attribute is as in the manifest' matches_manifest
	check 'its heap opens' succeeds_with 'Alan 1912' phonebook heap
	check 'its ACLs are enforced' enforces_acls
	check 'it takes changes' takes_changes
	check 'it takes the released mount options' takes_options
	cd /
	umount /mnt/amfs
	check 'it ends clean and empty' succeeds_with 'clean; inodes: 1 ' fsck.amfs -n /dev/pmem0
done
