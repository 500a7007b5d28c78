//! Collects the paths that one module's code names.

use proc_macro2::{Spacing, TokenStream, TokenTree};
use syn::{
    Attribute, ExprMethodCall, ImplItemFn, Item, ItemUse, Path, PathArguments, UseTree, Visibility,
    visit::{self, Visit},
};

/// The segments of a path.
pub type Name = Vec<String>;

pub struct Mention {
    pub path: Name,
    /// How many generic arguments it is given.
    pub arguments: usize,
}

pub struct Import {
    /// `*` for a glob.
    pub alias: String,
    pub path: Name,
    pub is_export: bool,
}

#[derive(Default)]
pub struct Mentions {
    /// Those inside functions count for the whole module.
    pub imports: Vec<Import>,
    pub paths: Vec<Mention>,
    pub methods: Vec<String>,
}

pub fn is_for_tests(attributes: &[Attribute]) -> bool {
    let mut conditions = attributes.iter().filter(|a| a.path().is_ident("cfg"));
    conditions.any(|a| a.parse_args::<Path>().is_ok_and(|on| on.is_ident("test")))
}

/// An item's attributes, and the name that it defines.
pub fn head(item: &Item) -> (&[Attribute], Option<String>) {
    let (attributes, name) = match item {
        Item::Const(item) => (&item.attrs, Some(&item.ident)),
        Item::Enum(item) => (&item.attrs, Some(&item.ident)),
        Item::Fn(item) => (&item.attrs, Some(&item.sig.ident)),
        Item::Impl(item) => (&item.attrs, None),
        Item::Macro(item) => (&item.attrs, item.ident.as_ref()),
        Item::Mod(item) => (&item.attrs, None),
        Item::Static(item) => (&item.attrs, Some(&item.ident)),
        Item::Struct(item) => (&item.attrs, Some(&item.ident)),
        Item::Trait(item) => (&item.attrs, Some(&item.ident)),
        Item::Type(item) => (&item.attrs, Some(&item.ident)),
        Item::Union(item) => (&item.attrs, Some(&item.ident)),
        Item::Use(item) => (&item.attrs, None),
        _ => return (&[], None),
    };
    (attributes, name.map(ToString::to_string))
}

impl Mentions {
    fn import(&mut self, mut path: Name, tree: &UseTree, is_export: bool) {
        let (last, alias) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.import(path, &step.tree, is_export);
            }
            UseTree::Group(group) => {
                return (group.items.iter()).for_each(|t| self.import(path.clone(), t, is_export));
            }
            UseTree::Name(name) => (Some(&name.ident), None),
            UseTree::Rename(rename) => (Some(&rename.ident), Some(rename.rename.to_string())),
            UseTree::Glob(_) => (None, Some("*".into())),
        };
        path.extend(last.filter(|last| *last != "self").map(ToString::to_string));
        self.imports.push(Import {
            alias: alias.or(path.last().cloned()).unwrap_or_default(),
            path,
            is_export,
        });
    }
}

impl Visit<'_> for Mentions {
    fn visit_item_use(&mut self, item: &ItemUse) {
        let is_export = !matches!(item.vis, Visibility::Inherited);
        self.import(Name::new(), &item.tree, is_export);
    }

    fn visit_impl_item_fn(&mut self, function: &ImplItemFn) {
        if !is_for_tests(&function.attrs) {
            visit::visit_impl_item_fn(self, function);
        }
    }

    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_path(&mut self, path: &Path) {
        let arguments = path.segments.iter().map(|step| match &step.arguments {
            PathArguments::AngleBracketed(given) => given.args.len(),
            _ => 0,
        });
        self.paths.push(Mention {
            arguments: arguments.sum(),
            path: Name::from_iter(path.segments.iter().map(|step| step.ident.to_string())),
        });
        visit::visit_path(self, path);
    }

    fn visit_expr_method_call(&mut self, call: &ExprMethodCall) {
        self.methods.push(call.method.to_string());
        visit::visit_expr_method_call(self, call);
    }

    /// The input of a macro or an attribute has no grammar, so it is searched for paths.
    fn visit_token_stream(&mut self, tokens: &TokenStream) {
        let (mut goes_on, mut after_dot) = (false, false);
        let mut tokens = tokens.clone().into_iter().peekable();
        while let Some(token) = tokens.next() {
            let is_next =
                |next: Option<&_>, c| matches!(next, Some(TokenTree::Punct(p)) if p.as_char() == c);
            (goes_on, after_dot) = match token {
                TokenTree::Punct(mark) if mark.spacing() == Spacing::Joint => {
                    let is_double = is_next(tokens.peek(), mark.as_char());
                    is_double.then(|| tokens.next());
                    (is_double && mark.as_char() == ':', false)
                }
                TokenTree::Punct(mark) => (false, mark.as_char() == '.'),
                TokenTree::Ident(word) => {
                    match self.paths.last_mut() {
                        _ if after_dot => self.methods.push(word.to_string()),
                        Some(last) if goes_on => last.path.push(word.to_string()),
                        _ => self.paths.push(Mention {
                            path: vec![word.to_string()],
                            arguments: 0,
                        }),
                    }
                    (false, false)
                }
                TokenTree::Group(group) => {
                    self.visit_token_stream(&group.stream());
                    (false, false)
                }
                TokenTree::Literal(_) => (false, false),
            };
        }
    }
}
