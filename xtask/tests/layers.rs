//! No layer of the module or of the core uses one that is above it or beside it.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use syn::{ImplItem, Item, TraitItem, Type, Visibility};
use walkdir::WalkDir;

/// One source file of a crate.
struct Source {
    /// Its path below the directory of the crate's root.
    path: String,
    text: String,
}

impl Source {
    /// The top-level module that it belongs to.
    fn module(&self) -> &str {
        self.path.split(['/', '.']).next().unwrap()
    }

    /// How many `super`s lead from it to the crate's root.
    fn depth(&self) -> usize {
        self.path.trim_end_matches("/mod.rs").split('/').count()
    }

    fn items(&self) -> Vec<Item> {
        syn::parse_file(&self.text).unwrap().items
    }
}

/// The layer of each module, from the groups of `mod` lines in the crate's root.
fn layers(root: &str) -> BTreeMap<&str, usize> {
    let mut layers = BTreeMap::new();
    for (layer, group) in root.split("\n\n").enumerate() {
        let modules = group.lines().filter_map(|line| {
            line.trim_start_matches("pub ")
                .strip_prefix("mod ")?
                .strip_suffix(';')
        });
        layers.extend(modules.map(|module| (module, layer)));
    }
    layers
}

/// What a file mentions, in macros too.
#[derive(Default)]
struct Mentions {
    /// The first name of each path that starts at the crate's root.
    roots: Vec<String>,
    /// Each name that is called as a method.
    methods: Vec<String>,
}

impl Mentions {
    fn collect(&mut self, stream: TokenStream, depth: usize) {
        let tokens = Vec::from_iter(stream);
        let is = |index: usize, text: &str| {
            (tokens.get(index)).is_some_and(|token| match token {
                TokenTree::Group(_) => false,
                token => token.to_string() == text,
            })
        };
        for (index, token) in tokens.iter().enumerate() {
            // Each step of a path is a name and two colons.
            let climbs = |steps: usize, word| {
                (0..steps).all(|step| is(index + 3 * step, word) && is(index + 3 * step + 1, ":"))
            };
            for (steps, word) in [(1, "crate"), (depth, "super")] {
                if climbs(steps, word) {
                    self.add_roots(&tokens[index + 3 * steps]);
                }
            }
            if let TokenTree::Group(group) = token {
                if group.delimiter() == Delimiter::Parenthesis && index >= 2 && is(index - 2, ".") {
                    self.methods.push(tokens[index - 1].to_string());
                }
                self.collect(group.stream(), depth);
            }
        }
    }

    fn add_roots(&mut self, token: &TokenTree) {
        let tokens = match token {
            TokenTree::Group(group) => Vec::from_iter(group.stream()),
            name => vec![name.clone()],
        };
        let paths = tokens.split(|it| matches!(it, TokenTree::Punct(it) if it.as_char() == ','));
        let firsts = paths.filter_map(|path| path.first());
        self.roots.extend(firsts.map(ToString::to_string));
    }
}

/// The methods that `source` adds to a type of another module. A call of one needs no import.
fn added_methods(source: &Source, sources: &[Source]) -> Vec<String> {
    let siblings = sources.iter().filter(|it| it.module() == source.module());
    let own_types = siblings
        .flat_map(Source::items)
        .filter_map(|item| match item {
            Item::Struct(item) => Some(item.ident),
            Item::Enum(item) => Some(item.ident),
            _ => None,
        });
    let own_types = Vec::from_iter(own_types);
    let mut methods = Vec::new();
    for item in source.items() {
        let Item::Impl(block) = item else { continue };
        let Type::Path(target) = &*block.self_ty else {
            continue;
        };
        if own_types.contains(&target.path.segments.last().unwrap().ident) {
            continue;
        }
        methods.extend(block.items.iter().filter_map(|item| match item {
            ImplItem::Fn(it) if !matches!(it.vis, Visibility::Inherited) => {
                Some(it.sig.ident.to_string())
            }
            _ => None,
        }));
    }
    methods
}

/// The methods that `source` defines, for any type or trait.
fn defined_methods(source: &Source) -> Vec<String> {
    let mut methods = Vec::new();
    for item in source.items() {
        match item {
            Item::Impl(block) => methods.extend(block.items.iter().filter_map(|item| match item {
                ImplItem::Fn(it) => Some(it.sig.ident.to_string()),
                _ => None,
            })),
            Item::Trait(block) => {
                methods.extend(block.items.iter().filter_map(|item| match item {
                    TraitItem::Fn(it) => Some(it.sig.ident.to_string()),
                    _ => None,
                }))
            }
            _ => {}
        }
    }
    methods
}

fn violations(root: &str, sources: &[Source]) -> Vec<String> {
    let layers = layers(root);
    let (mut providers, mut definers) = (Vec::new(), Vec::new());
    for source in sources {
        let methods = added_methods(source, sources).into_iter();
        providers.extend(methods.map(|method| (method, source.module())));
        let methods = defined_methods(source).into_iter();
        definers.extend(methods.map(|method| (method, source.module())));
    }

    let mut found = Vec::new();
    for source in sources {
        let is_forbidden = |module: &str| {
            let own = source.module();
            module != own && layers.get(module).is_some_and(|&it| it >= layers[own])
        };
        let mut mentions = Mentions::default();
        mentions.collect(source.text.parse().unwrap(), source.depth());
        for module in mentions.roots.iter().filter(|it| is_forbidden(it)) {
            found.push(format!("{} uses {module}", source.path));
        }
        // Types are not resolved, so a name that a permitted module defines too proves nothing.
        let is_permitted = |name: &String| {
            definers
                .iter()
                .any(|(method, module)| method == name && !is_forbidden(module))
        };
        for (method, module) in &providers {
            if is_forbidden(module) && mentions.methods.contains(method) && !is_permitted(method) {
                found.push(format!("{} calls {method} of {module}", source.path));
            }
        }
    }
    found
}

/// Checks the crate whose root is the file `root` in the directory `dir` of the repository.
fn check_crate(dir: &str, root: &str) {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(dir);
    let root = fs::read_to_string(dir.join(root)).unwrap();
    let layers = layers(&root);
    let mut sources = Vec::new();
    for entry in WalkDir::new(&dir).min_depth(1) {
        let entry = entry.unwrap();
        let path = entry.path().strip_prefix(&dir).unwrap().to_str().unwrap();
        if path.ends_with(".rs") {
            let text = fs::read_to_string(entry.path()).unwrap();
            let path = path.to_owned();
            sources.push(Source { path, text });
        }
    }
    sources.retain(|source| layers.contains_key(source.module()));
    assert!(sources.len() > layers.len(), "the sources were not found");
    assert_eq!(violations(&root, &sources), [""; 0]);
}

#[test]
fn the_module_keeps_to_its_layers() {
    check_crate("fs", "amfs.rs");
}

#[test]
fn the_core_keeps_to_its_layers() {
    check_crate("fs/core/src", "lib.rs");
}

#[test]
fn each_way_of_reaching_upwards_is_refused() {
    let root = "mod low;\n\npub mod high;\nmod peer;\n";
    let high = "use crate::low::Data; impl Data { pub(crate) fn act(&self) {} }";
    let cases = [
        ("low.rs", "use crate::{high::act, Root};", Some("uses high")),
        ("low.rs", "use crate::{Root, peer};", Some("uses peer")),
        (
            "low.rs",
            "fn f() { m!(crate::high::f()) }",
            Some("uses high"),
        ),
        ("low/mod.rs", "use super::high;", Some("uses high")),
        ("low/part.rs", "use super::super::high;", Some("uses high")),
        (
            "low.rs",
            "fn f(data: Data) { data.act() }",
            Some("calls act of high"),
        ),
        ("peer.rs", "use crate::high;", Some("uses high")),
        ("peer.rs", "use crate::{low::high, Root};", None),
        (
            "low/part.rs",
            "/// See [`crate::high`].\nuse super::high;",
            None,
        ),
    ];
    for (path, text, complaint) in cases {
        let sources = [("high.rs", high), (path, text)].map(|(path, text)| Source {
            path: path.into(),
            text: text.into(),
        });
        let expected = Vec::from_iter(complaint.map(|it| format!("{path} {it}")));
        assert_eq!(violations(root, &sources), expected, "{text}");
    }
}
