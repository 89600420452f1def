//! The dumps of one host, with a form feed between them. What they become is a valid configuration.
#![no_main]

use ruleset::Folder;
use ruleset::import::{Dump, Machine, import};

/// A machine with no files to include and no kernel.
struct EmptyMachine;

impl Machine for EmptyMachine {
    fn include(&self, _: &str, _: &str) -> Result<Vec<Dump>, String> {
        Ok(Vec::new())
    }

    fn load(&self, _: &[String]) -> Result<String, String> {
        Ok(r#"{"nftables": []}"#.to_owned())
    }
}

libfuzzer_sys::fuzz_target!(|source: &str| {
    let dump = |(n, text): (usize, &str)| Dump {
        name: format!("dump{n}"),
        text: text.to_owned(),
    };
    let dumps: Vec<Dump> = source.split('\x0c').take(4).enumerate().map(dump).collect();

    if let Ok(imported) = import(&dumps, "FW", &Folder::default(), &EmptyMachine) {
        assert!(
            fuzz::compile(&imported.folder).is_some(),
            "{:?}",
            imported.folder
        );
    }
});
