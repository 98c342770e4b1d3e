// Adds the words of its input to a count that outlives the process: words HEAP < TEXT

#include <iostream>
#include <libamfs.hpp>

int main(int argc, char **argv) try {
    if (argc != 2)
        throw std::invalid_argument("usage: words HEAP < TEXT");
    amfs::heap heap(argv[1]);
    auto &counts = heap.root<amfs::map<amfs::string, long>>("counts", "version 1");

    for (std::string word; std::cin >> word;)
        counts[amfs::string(word)]++;
    heap.commit();

    for (auto &[word, count] : counts)
        std::cout << count << ' ' << word << '\n';
} catch (const std::exception &error) {
    std::cerr << "words: " << error.what() << '\n';
    return 1;
}
