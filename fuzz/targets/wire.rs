//! Each line goes to a serving space on a stream of its own: as the body of a frame, or after `!`
//! as it is. Whatever the space then holds can be read back.
#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;

use space::net::AdminSocket;
use space::{Entries, Query};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| tempfile::tempdir().unwrap().keep());

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    fuzz::with_space(async |space| {
        let _serving = AdminSocket::start(&space, &FOLDER).unwrap();

        for line in input.split(|&byte| byte == b'\n').take(8) {
            let frame = match line {
                [b'!', raw @ ..] => raw.to_vec(),
                body => [&(body.len() as u32).to_be_bytes(), body, b"y"].concat(),
            };

            let mut stream = UnixStream::connect(FOLDER.join("socket")).await.unwrap();
            stream.write_all(&frame).await.unwrap();
            stream.shutdown().await.unwrap();
            stream.read_to_end(&mut Vec::new()).await.ok();
        }

        for spec in space.system().containers().await.unwrap() {
            let held = space.committed(&spec.name, &Query::all()).unwrap();
            let json = serde_json::to_string(&held).unwrap();
            assert_eq!(serde_json::from_str::<Entries>(&json).unwrap(), held);
        }
    });
});
