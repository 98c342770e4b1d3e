//! A phone book that survives any crash: `phonebook HEAP [NAME NUMBER]...`

use std::env;
use std::error::Error;

use libamfs::{Heap, Map};

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = env::args().skip(1);
    let path = arguments
        .next()
        .ok_or("usage: phonebook HEAP [NAME NUMBER]...")?;
    // SAFETY: Only libamfs changes this file.
    let mut heap = unsafe { Heap::open(path)? };

    let mut transaction = heap.begin()?;
    let book = transaction.root("book", Map::LAYOUT)?;
    let edits = transaction.root::<u64>("edits", "a count")?;
    while let Some(name) = arguments.next() {
        // Returning here drops the transaction, which takes back the earlier names too.
        let number = arguments.next().ok_or("a name lacks its number")?;
        transaction
            .map_mut(book)?
            .insert(name.as_bytes(), number.as_bytes())?;
        *transaction.get_mut(edits)? += 1;
    }
    transaction.commit()?;

    let mut entries = heap.map(book)?.iter().collect::<Result<Vec<_>, _>>()?;
    entries.sort();
    for (name, number) in entries {
        println!(
            "{} {}",
            String::from_utf8_lossy(name),
            String::from_utf8_lossy(number)
        );
    }
    println!("{} edits", heap.get(edits)?);
    Ok(())
}
