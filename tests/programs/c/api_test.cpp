// Tests libamfs.h and libamfs.hpp in the working directory, which is on AMFS. /tmp is not.

#include <atomic>
#include <cstring>
#include <fcntl.h>
#include <iostream>
#include <libamfs.hpp>
#include <sys/wait.h>
#include <thread>
#include <unistd.h>

static void require(bool holds, int line) {
    if (!holds)
        throw std::runtime_error("line " + std::to_string(line) + ", after: " + amfs_error());
}

static bool failed(int returned) { return returned == -1; }
static bool failed(const void *returned) { return !returned; }

#define CHECK(condition) require(condition, __LINE__)
#define FAILS(call, number) CHECK(failed(call) && errno == number)

template <class Call> static int thrown(Call call) try {
    call();
    return 0;
} catch (const amfs::error &error) {
    return error.code().value();
}

static off_t size(int fd) { return lseek(fd, 0, SEEK_END); }

static void sections_commit_and_abort() {
    int fds[] = {creat("a", 0666), creat("b", 0666)}, fd = fds[0];
    FAILS(fcommit(fd), EINVAL);
    FAILS(fabort(fd), EINVAL);
    CHECK(!fbegin(fd) && !ftruncate(fd, 5) && !fabort(fd) && size(fd) == 0);
    CHECK(!fbegin_repeat(fd) && !ftruncate(fd, 5) && !fcommit(fd));
    FAILS(fbegin(fd), EBUSY);
    CHECK(!ftruncate(fd, 6));
    FAILS(fcommit_together(fds, 2), EINVAL);
    CHECK(!fbegin(fds[1]) && !ftruncate(fds[1], 7) && !fcommit_together(fds, 2));
    CHECK(!fabort(fd) && size(fd) == 6 && size(fds[1]) == 7);

    { amfs::section dropped(fds[1]); CHECK(!ftruncate(fds[1], 8)); }
    CHECK(size(fds[1]) == 7);
    { amfs::section kept(fds[1]); CHECK(!ftruncate(fds[1], 9)); kept.commit(); }
    CHECK(size(fds[1]) == 9);
    CHECK(amfs_is_atomic(fds[1]) == 0 && !amfs_set_atomic(fds[1], 1) && amfs_is_atomic(fds[1]) == 1);
}

static void bad_arguments_are_refused() {
    int fds[65] = {};
    FAILS(fbegin(-1), EBADF);
    FAILS(fbegin(999), EBADF);
    FAILS(fbegin(open(".", O_RDONLY)), EINVAL);
    FAILS(fcommit_together(nullptr, 1), EINVAL);
    FAILS(fcommit_together(fds, 0), EINVAL);
    FAILS(fcommit_together(fds, 65), EINVAL);
    FAILS(amfs_heap_open(nullptr, 0), EINVAL);
    FAILS(amfs_heap_open("heap", 0x80), EINVAL);
    FAILS(amfs_heap_open("missing", 0), ENOENT);
    FAILS(amfs_heap_malloc(nullptr, 1), EINVAL);
    FAILS(amfs_heap_close(nullptr), EINVAL);
}

static void another_file_system_is_named() {
    int fd = creat("/tmp/plain", 0666);
    for (auto call : {fbegin, fbegin_repeat, fcommit, fabort, amfs_is_atomic}) {
        FAILS(call(fd), EOPNOTSUPP);
        CHECK(std::strstr(amfs_error(), "not on AMFS"));
    }
    FAILS(amfs_heap_open("/tmp/heap", AMFS_HEAP_CREATE), EOPNOTSUPP);
    FAILS(access("/tmp/heap", F_OK), ENOENT);
}

static void the_allocator_acts_as_in_c() {
    void *address = reinterpret_cast<void *>(0x123400000000);
    amfs_heap *heap = amfs_heap_open_at("c", AMFS_HEAP_CREATE, address, 1 << 20);
    CHECK(heap == address);
    char *text = std::strcpy(static_cast<char *>(amfs_heap_realloc(heap, nullptr, 6)), "hello");
    void *aligned = amfs_heap_aligned_alloc(heap, 4096, 0);
    CHECK(aligned && reinterpret_cast<uintptr_t>(aligned) % 4096 == 0);
    FAILS(amfs_heap_realloc(heap, text, 1 << 20), ENOMEM);
    FAILS(amfs_heap_calloc(heap, SIZE_MAX / 2 + 2, 2), ENOMEM);
    char *moved = static_cast<char *>(amfs_heap_realloc(heap, text, 500000));
    CHECK(moved && !std::strcmp(moved, "hello") && !amfs_heap_free(heap, moved));
    FAILS(amfs_heap_free(heap, moved), EINVAL);
    FAILS(amfs_heap_free(heap, &address), EINVAL);
    CHECK(amfs_heap_calloc(heap, 500, 1000) == moved && !*moved && !amfs_heap_free(heap, nullptr));

    amfs_heap_usage usage;
    CHECK(!amfs_heap_check(heap, &usage) && usage.allocations == 2 && usage.used_bytes > 500000);
    moved[-1] = 0;
    FAILS(amfs_heap_check(heap, nullptr), EUCLEAN);
    CHECK(!amfs_heap_abort(heap) && !amfs_heap_check(heap, &usage) && usage.allocations == 0);
    CHECK(!amfs_heap_close(heap));
    FAILS(amfs_heap_commit(heap), EINVAL);
}

static void roots_outlive_the_handle() {
    amfs_heap *heap = amfs_heap_open("roots", AMFS_HEAP_CREATE);
    FAILS(amfs_heap_open("roots", AMFS_HEAP_READ_ONLY), EWOULDBLOCK);
    FAILS(amfs_heap_find_root(heap, "n", "v1", 8), ENOENT);
    long *number = static_cast<long *>(amfs_heap_root(heap, "n", "v1", 8));
    *number = 1;
    int fd = amfs_heap_fd(heap);
    CHECK(!fcommit_together(&fd, 1));
    *number = 2;
    CHECK(!amfs_heap_remove_root(heap, "n"));
    FAILS(amfs_heap_remove_root(heap, "n"), ENOENT);
    CHECK(!amfs_heap_close(heap) && amfs_heap_open("roots", AMFS_HEAP_READ_ONLY) == heap);
    CHECK(amfs_heap_find_root(heap, "n", "v1", 8) == number && *number == 1);
    FAILS(amfs_heap_find_root(heap, "n", "v2", 8), EPROTO);
    FAILS(amfs_heap_malloc(heap, 1), EBADF);
    CHECK(!amfs_heap_close(heap));
}

using Index = amfs::unordered_map<amfs::string, amfs::vector<amfs::map<int, amfs::string>>>;

static const char long_text[] = "a text that is too long to lie within its string";

static void nested_containers_survive_and_roll_back() {
    {
        amfs::heap heap("nested");
        heap.root<Index>("index", "")[long_text].emplace_back()[7] = long_text;
        heap.commit();
    }
    amfs::heap heap("nested", 0);
    Index &index = *heap.find<Index>("index", "");
    for (int key = 0; key < 5000; key++)
        index[amfs::string(std::to_string(key))].resize(2);
    heap.abort();
    CHECK(index.size() == 1 && index.at(long_text).at(0).at(7) == long_text);
    CHECK(thrown([&] { heap.find<amfs::unordered_map<amfs::string, int>>("index", ""); }) == EPROTO);
    CHECK(heap.erase<Index>("index", "") && !heap.erase<Index>("index", ""));
    CHECK(heap.check().allocations == 0);
}

static void containers_stay_in_their_own_heap() {
    using Texts = amfs::vector<amfs::string>;
    CHECK(thrown([] { amfs::string text; }) == EINVAL);
    amfs::heap first("first"), second("second");
    CHECK(thrown([] { amfs::string text; }) == EINVAL);
    Texts &from = first.root<Texts>("texts", ""), &to = second.root<Texts>("texts", "");
    from.emplace_back(long_text);
    to = std::move(from);
    first.abort();
    CHECK(to.at(0) == long_text && second.check().allocations == 4);
}

static void a_full_heap_throws_and_keeps_no_half_made_root() {
    amfs::heap heap("small", AMFS_HEAP_CREATE, nullptr, 1 << 20);
    try {
        heap.root<amfs::vector<char>>("large", "", 2 << 20, 'x');
    } catch (const std::bad_alloc &) {
        return CHECK(heap.check().allocations == 0);
    }
    CHECK(false);
}

static void threads_share_a_heap() {
    amfs::heap heap("threads");
    auto &first = heap.root<amfs::map<int, int>>("first", "");
    auto &second = heap.root<amfs::map<int, int>>("second", "");
    auto fill = [](amfs::map<int, int> &map) {
        for (int key = 0; key < 20000; key++)
            map[key] = key, map.erase(key / 2);
    };
    std::thread other(fill, std::ref(first));
    fill(second);
    other.join();
    CHECK(first == second && heap.check().allocations == 4 + 2 * first.size());
}

static void a_commit_by_descriptor_takes_no_half_of_an_allocation() {
    amfs::heap heap("descriptor");
    std::atomic<bool> is_over = false;
    std::thread other([&] {
        for (; !is_over; usleep(100))
            amfs_heap_malloc(heap.get(), 50000);
    });
    int fd = amfs_heap_fd(heap.get()), failures = 0;
    for (int round = 0; round < 300; round++, usleep(100))
        failures += fcommit_together(&fd, 1) || amfs_heap_abort(heap.get()) ||
                    amfs_heap_check(heap.get(), nullptr);
    is_over = true;
    other.join();
    CHECK(failures == 0);
}

static void realloc_uses_freed_space() {
    amfs::heap heap("realloc", AMFS_HEAP_CREATE, nullptr, 16 << 20);
    void *first = amfs_heap_malloc(heap.get(), 14 << 20);
    void *last = std::strcpy(static_cast<char *>(amfs_heap_malloc(heap.get(), 1 << 20)), "kept");
    CHECK(!amfs_heap_free(heap.get(), first) && amfs_heap_realloc(heap.get(), last, 29 << 19) == first);
    CHECK(!std::strcmp(static_cast<char *>(first), "kept") && heap.check().allocations == 1);
}

// Runs `body` in a child, which must not fail.
template <class Body> static void in_child(Body body) {
    int status;
    pid_t child = fork();
    if (child == 0)
        _exit(body());
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static void a_child_leaves_the_work_of_its_parent_alone() {
    int fd = creat("forked", 0666);
    amfs::section section(fd);
    amfs::heap heap("forked.heap");
    long &number = heap.root<long>("number", "", 7);
    CHECK(!ftruncate(fd, 5));
    in_child([&] { return section.~section(), amfs_heap_close(heap.get()); });
    FAILS(amfs_heap_open("forked.heap", 0), EWOULDBLOCK);
    section.commit();
    heap.commit();
    CHECK(size(fd) == 5 && number == 7);
}

// Holds all the free space of the volume.
class filler {
public:
    filler() {
        unlink("filler");
        // Earlier tests must have no work pending when the volume is filled.
        syncfs(fd_);
        for (off_t step = 1 << 30; step >= 4096; step /= 2)
            while (!fallocate(fd_, 0, size(fd_), step)) {}
    }
    ~filler() { close(fd_); }

private:
    int fd_ = creat("filler", 0666);
};

// Makes the next commit large. After a small one, the heap's hot pages would still have their space.
static void change_many_pages(amfs::heap &heap) {
    const size_t len = 1 << 18;
    char *block = heap.get_allocator().allocate(len);
    memset(block, 1, len);
    heap.get_allocator().deallocate(block, len);
}

static void a_full_volume_gives_errors() {
    amfs::heap heap("full");
    void *block = amfs_heap_malloc(heap.get(), 100);
    heap.root<long>("number", "");
    int fd = amfs_heap_fd(heap.get());
    change_many_pages(heap);
    CHECK(!fcommit_together(&fd, 1));
    filler all;
    FAILS(amfs_heap_malloc(heap.get(), 100), ENOSPC);
    FAILS(amfs_heap_calloc(heap.get(), 1, 1 << 20), ENOSPC);
    FAILS(amfs_heap_realloc(heap.get(), block, 200), ENOSPC);
    FAILS(amfs_heap_free(heap.get(), block), ENOSPC);
    FAILS(amfs_heap_remove_root(heap.get(), "number"), ENOSPC);
    CHECK(thrown([&] { heap.root<long>("new", ""); }) == ENOSPC);
    heap.commit();
    CHECK(heap.check().allocations == 3);
}

static void what_a_destructor_could_not_free_is_never_committed() {
    amfs::heap heap("destructors");
    char *block = heap.get_allocator().allocate(100);
    heap.root<long>("number", "");
    change_many_pages(heap);
    heap.commit();
    int fd = amfs_heap_fd(heap.get());
    FAILS(amfs_heap_forbid_commit(heap.get(), 0), EINVAL);
    {
        filler all;
        CHECK(thrown([&] { heap.erase<long>("number", ""); }) == ENOSPC);
        CHECK(thrown([&] { heap.commit(); }) == ENOSPC);
        heap.commit();
        heap.get_allocator().deallocate(block, 100);
    }
    FAILS(fcommit_together(&fd, 1), ENOSPC);
    heap.abort();
    heap.get_allocator().deallocate(block, 100);
    heap.commit();
    CHECK(heap.check().allocations == 2);
}

#define TEST(name) {#name, name}

int main() {
    std::pair<const char *, void (*)()> tests[] = {
        TEST(sections_commit_and_abort),
        TEST(bad_arguments_are_refused),
        TEST(another_file_system_is_named),
        TEST(the_allocator_acts_as_in_c),
        TEST(roots_outlive_the_handle),
        TEST(nested_containers_survive_and_roll_back),
        TEST(containers_stay_in_their_own_heap),
        TEST(a_full_heap_throws_and_keeps_no_half_made_root),
        TEST(threads_share_a_heap),
        TEST(a_commit_by_descriptor_takes_no_half_of_an_allocation),
        TEST(realloc_uses_freed_space),
        TEST(a_child_leaves_the_work_of_its_parent_alone),
        TEST(a_full_volume_gives_errors),
        TEST(what_a_destructor_could_not_free_is_never_committed),
    };
    for (auto [name, test] : tests) {
        try {
            test();
            std::cout << "ok - " << name << std::endl;
        } catch (const std::exception &error) {
            std::cout << "# " << error.what() << "\nnot ok - " << name << std::endl;
        }
    }
}
