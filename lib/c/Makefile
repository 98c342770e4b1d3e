# SPDX-License-Identifier: MIT OR GPL-2.0-only
#
# make && sudo make install [PREFIX=/usr/local] [LIBDIR=PREFIX/lib] [DESTDIR=]

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
CARGO ?= cargo
CARGO_TARGET_DIR ?= ../../target

built := $(CARGO_TARGET_DIR)/release
version := $(shell sed -n 's/^version = "\(.*\)"/\1/p' ../../Cargo.toml)

all:
	$(CARGO) build --locked --release --package libamfs-c --target-dir '$(CARGO_TARGET_DIR)'

install:
	install -D -m 644 -t '$(DESTDIR)$(PREFIX)/include' include/libamfs.h include/libamfs.hpp
	install -D -m 644 -t '$(DESTDIR)$(PREFIX)/include/linux' ../../fs/uapi/amfs.h
	install -D -m 644 -t '$(DESTDIR)$(LIBDIR)' '$(built)/libamfs.a'
	install -m 644 '$(built)/libamfs.so' '$(DESTDIR)$(LIBDIR)/libamfs.so.1'
	ln -sf libamfs.so.1 '$(DESTDIR)$(LIBDIR)/libamfs.so'
	install -d '$(DESTDIR)$(LIBDIR)/pkgconfig'
	sed -e 's|@PREFIX@|$(PREFIX)|' -e 's|@LIBDIR@|$(LIBDIR)|' -e 's|@VERSION@|$(version)|' \
		libamfs.pc.in > '$(DESTDIR)$(LIBDIR)/pkgconfig/libamfs.pc'

.PHONY: all install
