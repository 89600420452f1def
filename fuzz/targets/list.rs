//! An address list: as a file in any encoding, and in the form in which it travels.
#![no_main]

use ruleset::{AddressList, Folder};

const CONFIG: &str = "addresses.list.file = 'list.txt'\nfirewall.FW.block = 'list'";

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(source) = text::decode(bytes) else {
        return;
    };

    serde_json::from_value::<AddressList>(source.as_str().into()).ok();

    let Ok(folder) = Folder::new([("main.toml", CONFIG), ("list.txt", &source)]) else {
        return;
    };

    let Some(resolved) = fuzz::compile(&folder) else {
        return;
    };

    for list in resolved.lists.values() {
        let sent = serde_json::to_string(&**list).unwrap();
        assert_eq!(
            serde_json::from_str::<AddressList>(&sent).unwrap().digest(),
            list.digest()
        );
    }
});
