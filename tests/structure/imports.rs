//! Reads a crate's source, and works out which file uses the items of which other file.
//!
//! A `pub use` is no use of its own, but a path that goes through one counts as a use of the file
//! that defines the item. Code under `#[cfg(test)]` is ignored.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Expr, ExprLit, Ident, Item, Lit, Meta, UseTree, Visibility};

/// For each file, the files that it uses, each with one of the paths by which it does.
pub type Graph = BTreeMap<PathBuf, BTreeMap<PathBuf, String>>;

/// The segments of a Rust path.
type Segments = Vec<String>;

#[derive(Default)]
struct Module {
    file: PathBuf,
    parent: Option<usize>,
    children: BTreeMap<String, usize>,
    items: BTreeSet<String>,
    /// The names that `use` brings into scope, and the modules of which it brings in every name.
    imports: BTreeMap<String, Segments>,
    globs: Vec<Segments>,
    /// Every path that the module's code mentions.
    mentions: BTreeSet<Segments>,
}

/// What a path names. The numbers are indexes of modules.
#[derive(Clone, Copy)]
enum Target {
    Module(usize),
    ItemOf(usize),
    OtherCrate,
}

/// The modules of one crate, with the root first.
pub struct Crate(Vec<Module>);

impl Crate {
    pub fn load(root: &Path) -> Self {
        let mut this = Self(Vec::new());
        this.add(None, root, root.parent().unwrap(), &parse(root));
        this
    }

    pub fn files(self) -> Vec<PathBuf> {
        self.0.into_iter().map(|module| module.file).collect()
    }

    pub fn graph(&self) -> Graph {
        let mut graph = Graph::new();
        for (index, module) in self.0.iter().enumerate() {
            for path in &module.mentions {
                if let Target::ItemOf(other) = self.resolve(index, path, &[])
                    && self.0[other].file != module.file
                {
                    let used = graph.entry(module.file.clone()).or_default();
                    used.entry(self.0[other].file.clone()).or_insert_with(|| path.join("::"));
                }
            }
        }
        graph
    }

    /// Adds a module and all below it. `dir` is where the files of its children are.
    fn add(&mut self, parent: Option<usize>, file: &Path, dir: &Path, items: &[Item]) -> usize {
        let index = self.0.len();
        self.0.push(Module { file: file.into(), parent, ..Module::default() });
        for item in items.iter().filter(|item| !is_for_tests(describe(item).0)) {
            let Item::Mod(child) = item else {
                self.0[index].items.extend(describe(item).1.map(Ident::to_string));
                self.0[index].visit_item(item);
                continue;
            };
            let name = child.ident.to_string();
            let below = dir.join(&name);
            let added = if let Some((_, items)) = &child.content {
                self.add(Some(index), file, &below, items)
            } else if let Some(path) = path_attribute(&child.attrs) {
                let file = file.with_file_name(path);
                self.add(Some(index), &file, file.parent().unwrap(), &parse(&file))
            } else {
                let flat = below.with_extension("rs");
                let file = if flat.exists() { flat } else { below.join("mod.rs") };
                self.add(Some(index), &file, &below, &parse(&file))
            };
            self.0[index].children.insert(name, added);
        }
        index
    }

    /// Follows `path` from a module. `open` holds the lookups in progress, so that none repeats.
    fn resolve(&self, from: usize, path: &[String], open: &[(usize, &str)]) -> Target {
        let mut at = from;
        for (position, name) in path.iter().enumerate() {
            let target = match name.as_str() {
                "crate" => Some(Target::Module(0)),
                "self" => Some(Target::Module(at)),
                "super" => self.0[at].parent.map(Target::Module),
                _ => self.look_up(at, name, position + 1 == path.len(), open),
            };
            match target {
                Some(Target::Module(next)) => at = next,
                Some(target) => return target,
                // A name that the module does not visibly define was made by a macro there.
                None if position > 0 => return Target::ItemOf(at),
                None => return Target::OtherCrate,
            }
        }
        Target::Module(at)
    }

    /// Finds a name in a module's scope. A function may share its name with a module, so the last
    /// segment of a path prefers the item, and any other segment the module.
    fn look_up(&self, at: usize, name: &str, last: bool, open: &[(usize, &str)]) -> Option<Target> {
        let module = &self.0[at];
        let child = module.children.get(name).copied().map(Target::Module);
        if (child.is_some() && !last) || open.contains(&(at, name)) {
            return child;
        }
        if module.items.contains(name) {
            return Some(Target::ItemOf(at));
        }
        let open = &[open, &[(at, name)]].concat();
        let imported = module.imports.get(name).map(|path| self.resolve(at, path, open));
        imported.or(child).or_else(|| {
            module.globs.iter().find_map(|path| match self.resolve(at, path, open) {
                Target::Module(other) => self.look_up(other, name, last, open),
                _ => None,
            })
        })
    }
}

impl Module {
    fn import(&mut self, prefix: &[String], tree: &UseTree, is_re_export: bool) {
        let with = |ident: &Ident| [prefix, &[ident.to_string()]].concat();
        let (mut path, rename) = match tree {
            UseTree::Path(it) => return self.import(&with(&it.ident), &it.tree, is_re_export),
            UseTree::Group(it) => {
                return it.items.iter().for_each(|tree| self.import(prefix, tree, is_re_export));
            }
            UseTree::Glob(_) => return self.globs.push(prefix.to_vec()),
            UseTree::Name(it) => (with(&it.ident), None),
            UseTree::Rename(it) => (with(&it.ident), Some(it.rename.to_string())),
        };
        path.pop_if(|last| last == "self");
        if !is_re_export {
            self.mentions.insert(path.clone());
        }
        self.imports.insert(rename.or(path.last().cloned()).unwrap(), path);
    }

    /// Picks the paths out of a macro's arguments, which `syn` does not parse.
    fn scan(&mut self, tokens: TokenStream) {
        let (mut path, mut before) = (Segments::new(), String::new());
        for token in tokens {
            match token {
                TokenTree::Punct(punct) => before.push(punct.as_char()),
                TokenTree::Ident(ident) => {
                    if before != "::" {
                        path.clear();
                    }
                    path.push(ident.to_string());
                    // A field or a method is no path.
                    if before != "." {
                        self.mentions.insert(path.clone());
                    }
                    before.clear();
                }
                TokenTree::Group(group) => {
                    self.scan(group.stream());
                    before.clear();
                }
                TokenTree::Literal(_) => before.clear(),
            }
        }
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.import(&[], &item.tree, !matches!(item.vis, Visibility::Inherited));
    }

    fn visit_impl_item_fn(&mut self, item: &syn::ImplItemFn) {
        if !is_for_tests(&item.attrs) {
            visit::visit_impl_item_fn(self, item);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.mentions.insert(path.segments.iter().map(|it| it.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.scan(call.tokens.clone());
    }

    fn visit_attribute(&mut self, _: &Attribute) {}

    fn visit_visibility(&mut self, _: &Visibility) {}
}

fn parse(file: &Path) -> Vec<Item> {
    let source = fs::read_to_string(file).unwrap_or_else(|error| panic!("{file:?}: {error}"));
    syn::parse_file(&source).unwrap_or_else(|error| panic!("{file:?}: {error}")).items
}

/// An item's attributes, and the name that it defines.
fn describe(item: &Item) -> (&[Attribute], Option<&Ident>) {
    match item {
        Item::Const(it) => (&it.attrs, Some(&it.ident)),
        Item::Enum(it) => (&it.attrs, Some(&it.ident)),
        Item::Fn(it) => (&it.attrs, Some(&it.sig.ident)),
        Item::Impl(it) => (&it.attrs, None),
        Item::Macro(it) => (&it.attrs, it.ident.as_ref()),
        Item::Mod(it) => (&it.attrs, None),
        Item::Static(it) => (&it.attrs, Some(&it.ident)),
        Item::Struct(it) => (&it.attrs, Some(&it.ident)),
        Item::Trait(it) => (&it.attrs, Some(&it.ident)),
        Item::Type(it) => (&it.attrs, Some(&it.ident)),
        Item::Use(it) => (&it.attrs, None),
        _ => (&[], None),
    }
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    let lists = attributes.iter().filter_map(|it| it.meta.require_list().ok());
    let mut conditions = lists.filter(|it| it.path.is_ident("cfg")).map(|it| it.tokens.to_string());
    conditions.any(|it| it == "test" || it.replace(' ', "").starts_with("all(test,"))
}

fn path_attribute(attributes: &[Attribute]) -> Option<String> {
    attributes.iter().find_map(|attribute| match &attribute.meta {
        Meta::NameValue(it) if it.path.is_ident("path") => match &it.value {
            Expr::Lit(ExprLit { lit: Lit::Str(path), .. }) => Some(path.value()),
            _ => None,
        },
        _ => None,
    })
}
