# Builds the C and C++ tests and examples as a user would, from an installed libamfs.
#
# make OUTPUT=DIR, where DIR is the PREFIX that libamfs was installed in.

pkg-config := PKG_CONFIG_PATH='$(OUTPUT)/lib/pkgconfig' pkg-config
flags := -O2 -Wall -Wextra -Werror $(shell $(pkg-config) --cflags libamfs)
shared := $(shell $(pkg-config) --libs libamfs) -Wl,-rpath,'$$ORIGIN/lib'
static := $(subst -lamfs,-l:libamfs.a,$(shell $(pkg-config) --static --libs libamfs))

VPATH := c ../../lib/c/examples

all: $(addprefix $(OUTPUT)/,api_test map_load notes transfer words)

$(OUTPUT)/notes: notes.c
	$(CC) $(flags) -o $@ $< $(static)

$(OUTPUT)/%: %.c
	$(CC) $(flags) -o $@ $< $(shared)

$(OUTPUT)/%: %.cpp
	$(CXX) -std=c++17 $(flags) -o $@ $< $(shared) -pthread

.PHONY: all
