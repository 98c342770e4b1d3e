// A linked list that outlives the process: notes HEAP [TEXT]...

#include <err.h>
#include <libamfs.h>
#include <stdio.h>
#include <string.h>

struct note {
	struct note *next;
	char text[];
};

static void *need(void *pointer)
{
	if (!pointer)
		errx(1, "%s", amfs_error());
	return pointer;
}

int main(int argc, char **argv)
{
	struct amfs_heap *heap;
	struct note **first;

	if (argc < 2)
		errx(2, "usage: notes HEAP [TEXT]...");
	heap = need(amfs_heap_open(argv[1], AMFS_HEAP_CREATE));
	first = need(amfs_heap_root(heap, "notes", "list of notes, version 1", sizeof(*first)));

	for (int i = 2; i < argc; i++) {
		struct note *note = need(amfs_heap_malloc(heap, sizeof(*note) + strlen(argv[i]) + 1));

		strcpy(note->text, argv[i]);
		note->next = *first;
		*first = note;
	}
	if (amfs_heap_commit(heap))
		errx(1, "%s", amfs_error());

	for (struct note *note = *first; note; note = note->next)
		puts(note->text);
	return amfs_heap_close(heap);
}
