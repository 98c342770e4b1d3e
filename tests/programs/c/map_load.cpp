// The load of src/rust_map.rs on a std::unordered_map: map_load ENTRIES
//
// It verifies the map and prints its round. For each line of input it commits and prints the next.

#include <iostream>
#include <libamfs.hpp>

using Map = amfs::unordered_map<uint64_t, std::pair<uint64_t, amfs::string>>;

constexpr uint64_t replaced = 40, counted = 150;

static std::string text(uint64_t key) { return std::string(key % 41, char(key)); }

static void require(bool holds, const char *otherwise) {
    if (!holds)
        throw std::runtime_error(otherwise);
}

static uint64_t remainder(uint64_t step, uint64_t entries) {
    return (step * 0x9e3779b97f4a7c15 >> 20) % entries;
}

static void add(Map &map, uint64_t key, uint64_t count) {
    auto &value = map[key];
    value.first = count;
    value.second = text(key);
}

static void change(Map &map, uint64_t round, uint64_t entries) {
    uint64_t first = round * replaced;
    for (uint64_t old = first - replaced; old < first; old++) {
        uint64_t count = map.at(old).first;
        map.erase(old);
        add(map, old + entries, count);
    }
    for (uint64_t step = round * counted; step < (round + 1) * counted; step++)
        map.at(first + (remainder(step, entries) + entries - first % entries) % entries).first++;
}

static void verify(amfs::heap &heap, const Map &map, uint64_t round, uint64_t entries) {
    std::vector<uint64_t> counts(entries);
    for (uint64_t step = counted; step < (round + 1) * counted; step++)
        counts[remainder(step, entries)]++;

    // Two roots and the buckets, then each node, and each text that is too long to lie in its node.
    uint64_t allocations = 5, seen = 0, inline_size = amfs::string().capacity();
    for (auto &[key, value] : map) {
        require(key - round * replaced < entries, "a key is outside the window");
        require(value.first == counts[key % entries]++, "a count is wrong");
        require(std::string_view(value.second) == text(key), "a text is wrong");
        require(key % 64 || &map.at(key) == &value, "a key is misplaced");
        allocations += 1 + (value.second.capacity() > inline_size);
        seen++;
    }
    require(seen == entries && map.size() == entries, "a key is missing");
    require(heap.check().allocations == allocations, "an allocation has leaked");
}

int main(int argc, char **argv) try {
    require(argc == 2, "usage: map_load ENTRIES");
    uint64_t entries = std::stoull(argv[1]);
    amfs::heap heap("cxx.heap");
    bool is_new = !heap.find<Map>("map", "");
    Map &map = heap.root<Map>("map", "");
    uint64_t &round = heap.root<uint64_t>("round", "");
    for (uint64_t key = 0; is_new && key < entries; key++)
        add(map, key, 0);
    heap.commit();
    verify(heap, map, round, entries);

    for (std::string line; std::cout << round << std::endl, std::getline(std::cin, line);) {
        if (round % 5 == 0) {
            change(map, round + 1, entries);
            heap.abort();
        }
        change(map, ++round, entries);
        heap.commit();
    }
} catch (const std::exception &error) {
    std::cerr << "map_load: " << error.what() << '\n';
    return 1;
}
