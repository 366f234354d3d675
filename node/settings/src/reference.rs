//! The reference page, made from the table.

use crate::{Change, Class, Directive, Settings};

/// The text of docs/directives.md.
pub fn reference() -> String {
    let defaults = Settings::default();
    let of_class = |class| Directive::all().filter(move |directive| directive.class == class);
    let names = |directive: &Directive| format!("`{}`", directive.names.join("`, `"));
    let default = |directive: &Directive| match directive.get(&defaults).as_str() {
        "" => "empty".into(),
        value => format!("`{value}`"),
    };

    let mut page = String::from(
        "# Directives\n\n\
         <!-- Generated from node/settings: SLOTWISE_REWRITE=1 cargo test -p slotwise-settings -->\n\n\
         A directive goes in `redis.conf`, on the command line as `--directive value`, in CONFIG SET,\n\
         or under `spec.config` of a RedisCluster. A size takes the units `k`, `m` and `g` (powers of\n\
         1,000) or `kb`, `mb` and `gb` (powers of 1,024). `include PATH` reads other files.\n\n\
         ## Working\n\n\
         | Directive | Value | Default | CONFIG SET | Meaning |\n|---|---|---|---|---|\n",
    );
    for directive in of_class(Class::Working) {
        let change = match directive.change {
            Change::Live => "yes",
            Change::Protected => "protected",
            Change::AtStart | Change::Repeated => "no",
        };
        let (syntax, about) = ((directive.syntax)(), directive.about.trim());
        let (names, default) = (names(directive), default(directive));
        page += &format!("| {names} | {syntax} | {default} | {change} | {about} |\n");
    }

    page += "\n## Accepted without effect\n\n\
             These tune the internals of Redis or Valkey. CONFIG reads and sets them.\n\n";
    page.extend(of_class(Class::NoEffect).map(|directive| format!("- {}\n", names(directive))));

    page += "\n## Refused\n\n\
             Any other value than the one shown is an error.\n\n\
             | Directive | Accepted | Why the server refuses it |\n|---|---|---|\n";
    for directive in of_class(Class::Refused) {
        page +=
            &format!("| {} | {} | {} |\n", names(directive), default(directive), directive.about);
    }
    page
}
