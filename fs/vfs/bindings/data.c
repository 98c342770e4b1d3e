// SPDX-License-Identifier: GPL-2.0
/* Shims for persistent memory, files, the page cache and mappings. */
