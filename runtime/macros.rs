// SPDX-License-Identifier: GPL-2.0

//! The attributes of `pin-init`. These check nothing: the real ones do, on the same code.

use proc_macro::{Delimiter, Group, TokenStream, TokenTree};

fn parse(code: &str) -> TokenStream {
    code.parse().expect("this is valid Rust")
}

fn is_pin(token: &TokenTree) -> bool {
    matches!(token, TokenTree::Group(group) if group.stream().to_string() == "pin")
}

/// Takes the `#[pin]` attributes off a structure's fields.
#[proc_macro_attribute]
pub fn pin_data(_arguments: TokenStream, item: TokenStream) -> TokenStream {
    let mut item: Vec<_> = item.into_iter().collect();
    if let Some(TokenTree::Group(fields)) = item.last_mut() {
        let mut kept = Vec::new();
        for token in fields.stream() {
            match is_pin(&token) {
                true => drop(kept.pop()),
                false => kept.push(token),
            }
        }
        *fields = Group::new(Delimiter::Brace, kept.into_iter().collect());
    }
    item.into_iter().collect()
}

/// Makes `impl PinnedDrop for T { ... }`, for a `T` with no parameters, its destructor.
#[proc_macro_attribute]
pub fn pinned_drop(_arguments: TokenStream, item: TokenStream) -> TokenStream {
    let item: Vec<_> = item.into_iter().collect();
    let [_, _, _, name, body] = &item[..] else {
        return parse(r#"compile_error!("expected `impl PinnedDrop for Type { ... }`");"#);
    };
    let mut output = parse(&format!(
        "impl Drop for {name} {{
            fn drop(&mut self) {{
                // SAFETY: The value is being dropped, so it will not move again.
                ::pin_init::PinnedDrop::drop(unsafe {{ ::core::pin::Pin::new_unchecked(self) }})
            }}
        }}
        impl ::pin_init::PinnedDrop for {name}"
    ));
    output.extend([body.clone()]);
    output
}
