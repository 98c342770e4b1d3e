// SPDX-License-Identifier: MIT OR GPL-2.0-only
//
// Standard containers in a persistent heap, and a guard for write sections. It needs C++17.
// libamfs.h has the rules. A call that fails throws amfs::error.
#ifndef LIBAMFS_HPP
#define LIBAMFS_HPP

#include <libamfs.h>

#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <functional>
#include <map>
#include <new>
#include <scoped_allocator>
#include <string>
#include <string_view>
#include <system_error>
#include <type_traits>
#include <typeinfo>
#include <unistd.h>
#include <unordered_map>
#include <utility>
#include <vector>

namespace amfs {

// code() is the errno of the call, and what() is amfs_error().
class error : public std::system_error {
public:
    error() : error(errno) {}
    const char *what() const noexcept override { return message_.what(); }

private:
    explicit error(int number)
        : std::system_error(number, std::generic_category()), message_(amfs_error()) {}

    std::runtime_error message_;
};

namespace detail {

inline int checked(int returned) { return returned < 0 ? throw error() : returned; }

template <class T> T *checked(T *returned) { return returned ? returned : throw error(); }

// Follows a failure to free something. A commit would then leak it, or keep it half destroyed.
inline void forbid_commit(amfs_heap *heap) noexcept {
    int cause = errno;
    amfs_heap_forbid_commit(heap, cause);
    errno = cause;
}

// FNV-1a. Tables in files depend on it, so it never changes.
constexpr uint64_t digest(std::string_view bytes) noexcept {
    uint64_t hash = 0xcbf29ce484222325;
    for (unsigned char byte : bytes)
        hash = (hash ^ byte) * 0x100000001b3;
    return hash;
}

} // namespace detail

// A write section that aborts unless it was committed. Its copy in a forked child does not.
class section {
public:
    explicit section(int fd) : fd_(fd) { detail::checked(fbegin(fd)); }
    section(section &&other) noexcept
        : fd_(std::exchange(other.fd_, -1)), beginner_(other.beginner_) {}
    ~section() {
        if (fd_ >= 0 && beginner_ == getpid())
            fabort(fd_);
    }

    void commit() {
        detail::checked(fcommit(fd_));
        fd_ = -1;
    }

private:
    int fd_;
    pid_t beginner_ = getpid();
};

// Allocates in one heap. By default that is the only one that the process has open.
//
// A container keeps its heap for life, so assigning from one in another heap copies the elements.
template <class T> class allocator {
public:
    using value_type = T;

    allocator() : heap_(detail::checked(amfs_heap_only())) {}
    allocator(amfs_heap *heap) noexcept : heap_(heap) {}
    template <class U> allocator(const allocator<U> &other) noexcept : heap_(other.heap()) {}

    // Throws std::bad_alloc if the heap or the volume is full.
    T *allocate(size_t count) {
        static_assert(!std::is_polymorphic_v<T>, "a vtable is at another address in each process");
        if (count > SIZE_MAX / sizeof(T))
            throw std::bad_array_new_length();
        void *memory = amfs_heap_aligned_alloc(heap_, alignof(T), count * sizeof(T));
        if (!memory && (errno == ENOMEM || errno == ENOSPC))
            throw std::bad_alloc();
        return static_cast<T *>(detail::checked(memory));
    }

    // It cannot throw. If the volume is full or has failed, the next commit throws instead. After a
    // double free, it ends the process.
    void deallocate(T *pointer, size_t) noexcept {
        if (amfs_heap_free(heap_, pointer) == 0)
            return;
        if (errno == EINVAL || errno == EUCLEAN || errno == EBADF) {
            std::fprintf(stderr, "amfs::allocator: %s\n", amfs_error());
            std::abort();
        }
        detail::forbid_commit(heap_);
    }

    amfs_heap *heap() const noexcept { return heap_; }

private:
    amfs_heap *heap_;
};

template <class T, class U> bool operator==(const allocator<T> &a, const allocator<U> &b) noexcept {
    return a.heap() == b.heap();
}

template <class T, class U> bool operator!=(const allocator<T> &a, const allocator<U> &b) noexcept {
    return !(a == b);
}

// Passes a container's heap on to its elements.
template <class T> using nested = std::scoped_allocator_adaptor<allocator<T>>;

using string = std::basic_string<char, std::char_traits<char>, allocator<char>>;

// std::hash, but for strings one that no release of the C++ library can change.
template <class T> struct hash : std::hash<T> {};

template <> struct hash<string> {
    using is_transparent = void;
    size_t operator()(std::string_view text) const noexcept { return detail::digest(text); }
};

template <class T> using vector = std::vector<T, nested<T>>;

template <class Key, class T, class Compare = std::less<>>
using map = std::map<Key, T, Compare, nested<std::pair<const Key, T>>>;

template <class Key, class T, class Hash = hash<Key>, class Equal = std::equal_to<>>
using unordered_map = std::unordered_map<Key, T, Hash, Equal, nested<std::pair<const Key, T>>>;

// An open heap. Destroying it is amfs_heap_close(), which discards what is uncommitted.
//
// A container on the stack that has allocated in the heap must be gone before an abort, and before
// a commit too unless a crash may leak its memory.
class heap {
public:
    explicit heap(const char *path, unsigned flags = AMFS_HEAP_CREATE, void *address = nullptr,
                  size_t capacity = 0)
        : heap_(detail::checked(amfs_heap_open_at(path, flags, address, capacity))) {}
    heap(heap &&other) noexcept : heap_(std::exchange(other.heap_, nullptr)) {}
    ~heap() {
        if (heap_)
            amfs_heap_close(heap_);
    }

    // The root `name`, or null. `layout` has at most 230 bytes: the identity of T is added to it.
    template <class T> T *find(const char *name, const char *layout) const {
        void *found = amfs_heap_find_root(heap_, name, tag<T>(layout).c_str(), sizeof(T));
        return found || errno == ENOENT ? static_cast<T *>(found) : throw error();
    }

    // The root `name`. If there is none, it is constructed from `arguments` and this heap.
    template <class T, class... Arguments>
    T &root(const char *name, const char *layout, Arguments &&...arguments) {
        static_assert(!std::is_polymorphic_v<T>, "a vtable is at another address in each process");
        if (T *found = find<T>(name, layout))
            return *found;
        void *room = amfs_heap_root(heap_, name, tag<T>(layout).c_str(), sizeof(T));
        T *object = static_cast<T *>(detail::checked(room));
        try {
            nested<T>(get_allocator()).construct(object, std::forward<Arguments>(arguments)...);
        } catch (...) {
            if (amfs_heap_remove_root(heap_, name) != 0)
                detail::forbid_commit(heap_);
            throw;
        }
        return *object;
    }

    // Destroys and removes the root `name`. Returns whether there was one.
    template <class T> bool erase(const char *name, const char *layout) {
        T *found = find<T>(name, layout);
        if (!found)
            return false;
        found->~T();
        if (amfs_heap_remove_root(heap_, name) != 0) {
            detail::forbid_commit(heap_);
            throw error();
        }
        return true;
    }

    void commit() { detail::checked(amfs_heap_commit(heap_)); }
    void abort() { detail::checked(amfs_heap_abort(heap_)); }

    amfs_heap_usage check() const {
        amfs_heap_usage usage;
        detail::checked(amfs_heap_check(heap_, &usage));
        return usage;
    }

    allocator<char> get_allocator() const noexcept { return heap_; }
    amfs_heap *get() const noexcept { return heap_; }

private:
    template <class T> static std::string tag(const char *layout) {
        return std::string(layout) + " #" + std::to_string(detail::digest(typeid(T).name()));
    }

    amfs_heap *heap_;
};

} // namespace amfs

#endif // LIBAMFS_HPP
