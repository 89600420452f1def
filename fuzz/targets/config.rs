//! A configuration file, from its values to its compiled rules.
#![no_main]

use ruleset::Folder;

libfuzzer_sys::fuzz_target!(|source: &str| {
    let files = [
        ("main.toml", source),
        ("lists/scanners.txt", "192.0.2.0/24\n2001:db8::1\n"),
    ];
    let Ok(folder) = Folder::new(files) else {
        return;
    };

    folder.items().ok();
    fuzz::compile(&folder);
});
