//! Checks that the server's modules depend one way.
//!
//! A top-level module may use only the rows below its own, and sibling modules may not form a
//! circle at any depth. A module and its own submodules are free to use each other. The check
//! reads paths, so it does not see a method call on a type that another module extends.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::ext::IdentExt;
use syn::parse::ParseStream;
use syn::visit::{self, Visit};
use syn::{Ident, LitStr, Token, UseTree, token};

/// The top-level modules, from the highest row to the lowest.
const ROWS: &[&[&str]] = &[
    &["cli"],
    &["server", "worker"],
    &["configuration", "deployment", "monitoring"],
    &["identity", "exporters"],
    &["model"],
    &["settings"],
];

/// How many imports a name is followed through. It ends the search where they refer to each other.
const MAX_IMPORT_DEPTH: usize = 8;

#[test]
fn the_servers_modules_depend_one_way() {
    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let read = |file: &str| std::fs::read_to_string(sources.join(file)).ok();
    let server = Crate::load(&read).unwrap();

    let problems = server.problems(ROWS);
    assert!(problems.is_empty(), "\n{}", problems.join("\n"));

    // A checker that saw no imports would pass too.
    let dependencies = server.dependencies();
    assert!(dependencies.contains_key(&(vec!["deployment".into()], vec!["model".into()])));
}

/// The segments of a path. A module's own path starts below the crate's root, which has none.
type Segments = Vec<String>;

/// Pairs of sibling modules of which the first uses the second, each with one example.
type Dependencies = BTreeMap<(Segments, Segments), String>;

/// Returns the text of a file, given its path in the crate's source folder.
type ReadFile<'a> = &'a dyn Fn(&str) -> Option<String>;

#[derive(Default)]
struct Crate {
    modules: BTreeMap<Segments, Module>,
}

#[derive(Default)]
struct Module {
    /// The names that its `use` items bind, with their paths as written.
    imports: BTreeMap<String, Segments>,
    /// The paths before each `::*`.
    globs: Vec<Segments>,
    /// Every path that it writes, in `use` items and elsewhere.
    paths: BTreeSet<Segments>,
}

/// Where a path leads.
struct Resolved {
    /// The module that it names, or the one that defines the item that it names.
    module: Segments,
    is_module: bool,
    /// The modules whose re-exports it passes through.
    through: Vec<Segments>,
}

impl Crate {
    fn load(read: ReadFile<'_>) -> Result<Self, String> {
        let mut collector = Collector {
            read,
            current: Segments::new(),
            found: Self::default(),
            error: None,
        };
        collector.visit_source(&["lib.rs".to_owned()]);

        match collector.error {
            Some(error) => Err(error),
            None => Ok(collector.found),
        }
    }

    /// Describes each break of the rules, in one line.
    fn problems(&self, rows: &[&[&str]]) -> Vec<String> {
        let row_of = |module: &[String]| match module {
            [name] => rows.iter().position(|row| row.contains(&name.as_str())),
            _ => None,
        };

        let mut problems = Vec::new();
        for module in self.modules.keys() {
            if module.len() == 1 && row_of(module).is_none() {
                problems.push(format!("in no row: {}", module[0]));
            }
        }

        let dependencies = self.dependencies();
        for ((user, used), example) in &dependencies {
            if let (Some(own_row), Some(used_row)) = (row_of(user), row_of(used))
                && used_row <= own_row
            {
                problems.push(format!("not downwards: {example}"));
            }

            if reaches(&dependencies, used, user) {
                problems.push(format!("in a circle: {example}"));
            }
        }

        problems
    }

    fn dependencies(&self) -> Dependencies {
        let mut dependencies = Dependencies::new();
        for (user, module) in &self.modules {
            for path in &module.paths {
                let Some(resolved) = self.resolve(user, path, MAX_IMPORT_DEPTH) else {
                    continue;
                };

                // On its own, a name that a module has too is a variable or a function.
                if resolved.is_module && path.len() == 1 {
                    continue;
                }

                for used in resolved.through.iter().chain([&resolved.module]) {
                    if let Some(pair) = diverging_ancestors(user, used) {
                        let example = format!("{} uses {}", user.join("::"), used.join("::"));
                        dependencies.entry(pair).or_insert(example);
                    }
                }
            }
        }

        dependencies
    }

    /// Follows a path that is written in `from`. `None` if it starts with a name that `from`
    /// neither imports from this crate nor has as a submodule.
    fn resolve(&self, from: &Segments, path: &[String], depth: usize) -> Option<Resolved> {
        let mut resolved = Resolved {
            module: from.clone(),
            is_module: true,
            through: Vec::new(),
        };

        for (place, segment) in path.iter().enumerate() {
            match segment.as_str() {
                "crate" => resolved.module.clear(),
                "super" => drop(resolved.module.pop()),
                "self" => {}
                name => match self.look_up(&resolved.module, name, depth) {
                    Some(next) => {
                        resolved.through.push(resolved.module);
                        resolved.through.extend(next.through);
                        resolved.module = next.module;
                        resolved.is_module = next.is_module;
                    }
                    None if place == 0 => return None,
                    None => resolved.is_module = false,
                },
            }

            if !resolved.is_module {
                break;
            }
        }

        Some(resolved)
    }

    /// Finds a name among the submodules and the imports of `scope`.
    fn look_up(&self, scope: &Segments, name: &str, depth: usize) -> Option<Resolved> {
        let submodule = [scope.as_slice(), &[name.to_owned()]].concat();
        if self.modules.contains_key(&submodule) {
            return Some(Resolved {
                module: submodule,
                is_module: true,
                through: Vec::new(),
            });
        }

        let depth = depth.checked_sub(1)?;
        let module = self.modules.get(scope)?;
        if let Some(path) = module.imports.get(name) {
            return self.resolve(scope, path, depth);
        }

        module.globs.iter().find_map(|glob| {
            let source = self.resolve(scope, glob, depth)?;
            self.look_up(&source.module, name, depth)
        })
    }
}

/// The two siblings that hold `a` and `b`. `None` if one of the modules holds the other.
fn diverging_ancestors(a: &[String], b: &[String]) -> Option<(Segments, Segments)> {
    let place = a.iter().zip(b).position(|(a, b)| a != b)?;
    Some((a[..=place].to_vec(), b[..=place].to_vec()))
}

/// Whether `start` uses `goal`, directly or through other modules.
fn reaches(dependencies: &Dependencies, start: &Segments, goal: &Segments) -> bool {
    let mut seen = BTreeSet::new();
    let mut pending = vec![start];
    while let Some(module) = pending.pop() {
        for (user, used) in dependencies.keys() {
            if user == module && seen.insert(used) {
                pending.push(used);
            }
        }
    }

    seen.contains(goal)
}

/// Walks a crate's files, and collects each module's paths.
struct Collector<'a> {
    read: ReadFile<'a>,
    current: Segments,
    found: Crate,
    /// The first file that was missing or did not parse.
    error: Option<String>,
}

impl Collector<'_> {
    fn module(&mut self) -> &mut Module {
        self.found.modules.entry(self.current.clone()).or_default()
    }

    /// Visits the first of these files that exists.
    fn visit_source(&mut self, files: &[String]) {
        let source = files.iter().find_map(|file| (self.read)(file));
        match source.map(|source| syn::parse_file(&source)) {
            Some(Ok(file)) => self.visit_file(&file),
            Some(Err(error)) => self.fail(format!("{}: {error}", files[0])),
            None => self.fail(format!("{} is missing", files[0])),
        }
    }

    fn fail(&mut self, error: String) {
        self.error.get_or_insert(error);
    }

    fn add_use_tree(&mut self, mut path: Segments, tree: &UseTree) {
        let (name, alias) = match tree {
            UseTree::Name(leaf) => (&leaf.ident, None),
            UseTree::Rename(leaf) => (&leaf.ident, Some(leaf.rename.to_string())),
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use_tree(path, &step.tree);
            }
            UseTree::Group(group) => {
                for item in &group.items {
                    self.add_use_tree(path.clone(), item);
                }
                return;
            }
            UseTree::Glob(_) => {
                self.module().paths.insert(path.clone());
                return self.module().globs.push(path);
            }
        };

        if name != "self" {
            path.push(name.to_string());
        }

        if let Some(bound) = alias.or(path.last().cloned()) {
            self.module().imports.insert(bound, path.clone());
        }
        self.module().paths.insert(path);
    }

    /// Collects the paths among tokens that have no fixed grammar, as a macro's arguments.
    fn add_tokens(&mut self, input: ParseStream<'_>) -> syn::Result<()> {
        while !input.is_empty() {
            let inner;
            if input.peek(token::Paren) {
                syn::parenthesized!(inner in input);
                self.add_tokens(&inner)?;
            } else if input.peek(token::Bracket) {
                syn::bracketed!(inner in input);
                self.add_tokens(&inner)?;
            } else if input.peek(token::Brace) {
                syn::braced!(inner in input);
                self.add_tokens(&inner)?;
            } else if input.peek(Token![use]) {
                match input.fork().parse::<syn::ItemUse>() {
                    Ok(_) => self.visit_item_use(&input.parse()?),
                    Err(_) => skip_token(input)?,
                }
            } else if input.peek(Ident::peek_any) {
                let path = parse_segments(input)?;
                self.module().paths.insert(path);
            } else if input.peek(Token![=]) && input.peek2(LitStr) {
                // Serde's attributes name functions in strings.
                skip_token(input)?;
                if let Ok(path) = input.parse::<LitStr>()?.parse::<syn::Path>() {
                    self.visit_path(&path);
                }
            } else {
                skip_token(input)?;
            }
        }

        Ok(())
    }
}

impl<'ast> Visit<'ast> for Collector<'_> {
    fn visit_item_mod(&mut self, item: &'ast syn::ItemMod) {
        self.current.push(item.ident.to_string());
        self.module();

        if item.content.is_some() {
            visit::visit_item_mod(self, item);
        } else {
            let stem = self.current.join("/");
            self.visit_source(&[format!("{stem}.rs"), format!("{stem}/mod.rs")]);
        }

        self.current.pop();
    }

    fn visit_item_use(&mut self, item: &'ast syn::ItemUse) {
        self.add_use_tree(Segments::new(), &item.tree);
    }

    fn visit_path(&mut self, path: &'ast syn::Path) {
        let segments = path.segments.iter().map(|one| one.ident.to_string());
        self.module().paths.insert(segments.collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &'ast syn::Macro) {
        self.visit_path(&call.path);
        if let Err(error) = call.parse_body_with(|input: ParseStream<'_>| self.add_tokens(input)) {
            self.fail(format!("a macro in {}: {error}", self.current.join("::")));
        }
    }

    fn visit_meta_list(&mut self, list: &'ast syn::MetaList) {
        if let Err(error) = list.parse_args_with(|input: ParseStream<'_>| self.add_tokens(input)) {
            self.fail(format!(
                "an attribute in {}: {error}",
                self.current.join("::")
            ));
        }
    }
}

/// Parses `a::b::c`, and stops before any generic arguments.
fn parse_segments(input: ParseStream<'_>) -> syn::Result<Segments> {
    let mut segments = vec![Ident::parse_any(input)?.to_string()];
    while input.peek(Token![::]) && input.peek3(Ident::peek_any) {
        input.parse::<Token![::]>()?;
        segments.push(Ident::parse_any(input)?.to_string());
    }

    Ok(segments)
}

fn skip_token(input: ParseStream<'_>) -> syn::Result<()> {
    input.step(|cursor| match cursor.token_tree() {
        Some((_, rest)) => Ok(((), rest)),
        None => Err(cursor.error("expected a token")),
    })
}

/// Tests of the checker itself, on made-up crates.
#[cfg(test)]
mod checker {
    use super::Crate;

    const ROWS: &[&[&str]] = &[&["top"], &["left", "right"], &["bottom"]];

    fn problems_in(files: &[(&str, &str)]) -> Result<Vec<String>, String> {
        let read = |wanted: &str| {
            let (_, source) = files.iter().find(|(file, _)| *file == wanted)?;
            Some((*source).to_owned())
        };

        Ok(Crate::load(&read)?.problems(ROWS))
    }

    fn problems(root: &str) -> Vec<String> {
        problems_in(&[("lib.rs", root)]).unwrap()
    }

    #[test]
    fn imports_that_run_downwards_pass() {
        let root = r#"
            mod top { use crate::{left::A, right::B}; }
            mod left { use super::bottom::C; mod inner { use super::*; } }
            mod right { use std::top; fn f(left: u8) { g(left, "crate::top::X") } }
            mod bottom { /** See [`crate::top`]. */ struct C; }
        "#;
        assert_eq!(problems(root), [""; 0]);
    }

    #[test]
    fn an_upward_path_is_found_however_it_is_written() {
        for source in [
            "use crate::top::X;",
            "use crate::top;",
            "use crate::{bottom::Y, top::{self as t}};",
            "use super::top::*;",
            "fn f() { use crate::top::X; }",
            "fn f() { crate::top::g() }",
            "fn f() { let super::top::X(_) = x; }",
            "struct S(Vec<crate::top::X>);",
            "impl crate::top::T for S {}",
            "fn f() { assert!(vec![{ crate::top::g::<u8>() }]) }",
            "fn f() { crate::top::m!() }",
            "m! { use crate::{top::X}; }",
            "macro_rules! m { () => { $crate::top::g() } }",
            r#"struct S(#[serde(default = "crate::top::g")] u8);"#,
            "use crate::Exported;",
            "fn f() { super::Renamed::new() }",
            "use super::*; fn f(_: Exported) {}",
            "use crate as root; fn f() { root::top::g() }",
        ] {
            let root = format!(
                "pub use top::{{Exported, X as Renamed}}; mod top {{}} mod bottom {{ {source} }}"
            );
            assert_eq!(
                problems(&root),
                ["not downwards: bottom uses top"],
                "{source}"
            );
        }
    }

    #[test]
    fn modules_of_one_row_may_not_use_each_other() {
        assert_eq!(
            problems("mod left { use crate::right::X; } mod right {}"),
            ["not downwards: left uses right"]
        );
    }

    #[test]
    fn a_circle_of_top_level_modules_is_found() {
        assert_eq!(
            problems("mod top { use crate::bottom::X; } mod bottom { use crate::top::Y; }"),
            [
                "not downwards: bottom uses top",
                "in a circle: bottom uses top",
                "in a circle: top uses bottom",
            ]
        );
    }

    #[test]
    fn a_circle_of_nested_siblings_is_found_across_files_and_re_exports() {
        let files = [
            ("lib.rs", "mod top;"),
            ("top/mod.rs", "mod a; mod b; mod c; mod d; use self::c::C;"),
            ("top/a.rs", "mod deep;"),
            ("top/a/deep.rs", "use super::super::b::B;"),
            ("top/b.rs", "use super::C;"),
            ("top/c.rs", "fn f() { crate::top::a::g() }"),
            ("top/d.rs", "use super::a::A;"),
        ];

        assert_eq!(
            problems_in(&files).unwrap(),
            [
                "in a circle: top::a::deep uses top::b",
                "in a circle: top::b uses top::c",
                "in a circle: top::c uses top::a",
            ]
        );
    }

    #[test]
    fn a_top_level_module_must_be_in_a_row() {
        assert_eq!(problems("mod top {} mod stray {}"), ["in no row: stray"]);
    }

    #[test]
    fn a_file_that_cannot_be_read_is_an_error() {
        assert!(problems_in(&[("lib.rs", "mod top;")]).is_err());
        assert!(problems_in(&[("lib.rs", "mod top;"), ("top.rs", "fn (")]).is_err());
    }
}
