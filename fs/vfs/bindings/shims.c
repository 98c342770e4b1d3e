// SPDX-License-Identifier: GPL-2.0
/*
 * What Rust cannot reach in the kernel's headers: inline functions, macros and
 * constants that bindgen does not evaluate. This file is compiled into the
 * module and is also bindgen's input.
 *
 * A function amfs_shim_foo() appears in Rust as bindings::foo().
 */

/* Makes the macro `name` appear in Rust as a constant of the given type. */
#ifdef __BINDGEN__
#define CONSTANT(type, name) const type AMFS_CONSTANT_##name = name
#else
#define CONSTANT(type, name) static_assert((type)(name) == (name))
#endif

#include "objects.c"
#include "access.c"
#include "data.c"
#include "mm.c"
#include "block.c"
#include "reporting.c"
#include "tracepoints.h"
#ifdef CONFIG_AMFS_TRACE
#include "trace.c"
#endif
