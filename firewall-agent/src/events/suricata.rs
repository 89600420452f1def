//! Follows Suricata's `eve.json`, through rotation and half-written lines.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use protocol::event::{Event, Kind, Severity, shortened};
use serde::{Deserialize, Serialize};

use super::scans::Attempts;

/// A longer line is skipped.
const MAX_LINE: u64 = 1 << 20;
/// The most that one read goes through, so that the worker gets to its other sources.
const BYTES_AT_ONCE: u64 = 8 << 20;

/// How far which file has been read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Cursor {
    inode: u64,
    offset: u64,
}

pub(super) struct EveReader {
    path: PathBuf,
    file: Option<File>,
    cursor: Cursor,
    attempts: Attempts,
}

/// One line of `eve.json`.
#[derive(Deserialize)]
struct Record {
    timestamp: Option<String>,
    src_ip: Option<IpAddr>,
    dest_ip: Option<IpAddr>,
    src_port: Option<u16>,
    dest_port: Option<u16>,
    proto: Option<String>,
    /// Since Suricata 7.
    direction: Option<String>,
    #[serde(default)]
    flow: Flow,
    alert: Alert,
}

#[derive(Default, Deserialize)]
struct Flow {
    /// Who opened it.
    src_ip: Option<IpAddr>,
    pkts_toclient: Option<u64>,
}

#[derive(Deserialize)]
struct Alert {
    signature: String,
    signature_id: Option<u64>,
    severity: Option<u8>,
}

impl Record {
    /// Whether its packet came from the side that did not open the connection, or may have.
    fn is_reply(&self, attempts: &Attempts) -> bool {
        match (self.direction.as_deref(), self.flow.src_ip) {
            (Some(direction), _) => direction == "to_client",
            (None, Some(client)) => self.src_ip != Some(client),
            _ if self.flow.pkts_toclient == Some(0) => false,
            _ => {
                let ports = self.src_port.zip(self.dest_port);
                ports.is_some_and(|(source_port, port)| attempts.may_be_a_reply(source_port, port))
            }
        }
    }
}

/// Why the file cannot be read, if that is so for now.
pub(crate) fn trouble(path: &Path) -> Option<String> {
    let error = File::open(path).err()?;
    Some(format!(
        "cannot read Suricata's {}: {error}",
        path.display()
    ))
}

impl EveReader {
    pub(super) fn new(path: &Path, cursor: Option<Cursor>) -> Self {
        let cursor = cursor.unwrap_or_default();

        Self {
            path: path.to_owned(),
            file: open_last_read(path, cursor),
            cursor,
            attempts: Attempts::on_this_host(),
        }
    }

    /// The next alerts, at most `limit`, and how far the file has then been read. `None` if there
    /// are none.
    pub(super) fn read(&mut self, firewall: &str, limit: usize) -> Option<(Vec<Event>, Cursor)> {
        let before = self.cursor;
        let alerts = self.read_lines(firewall, limit).unwrap_or_default();

        // Only once the old file has no more to give.
        if self.cursor == before {
            self.follow_rotation();
        }

        if alerts.is_empty() {
            None
        } else {
            Some((alerts, self.cursor))
        }
    }

    /// Opens the file that is now at the path, if none is open or if it is a new one with content.
    fn follow_rotation(&mut self) {
        let Ok(file) = File::open(&self.path) else {
            return;
        };
        let Ok(metadata) = file.metadata() else {
            return;
        };

        let is_another = metadata.ino() != self.cursor.inode;
        if self.file.is_none() || (is_another && metadata.len() > 0) {
            self.file = Some(file);
            if is_another {
                self.cursor = Cursor {
                    inode: metadata.ino(),
                    offset: 0,
                };
            }
        }
    }

    fn read_lines(&mut self, firewall: &str, limit: usize) -> Option<Vec<Event>> {
        let mut file = self.file.as_ref()?;
        let length = file.metadata().ok()?.len();
        if length < self.cursor.offset {
            // The file has been truncated.
            self.cursor.offset = 0;
        }

        let end = file.seek(SeekFrom::Start(self.cursor.offset)).ok()? + BYTES_AT_ONCE;
        let mut reader = BufReader::new(file);
        let mut line = Vec::new();
        let mut alerts = Vec::new();

        while alerts.len() < limit && self.cursor.offset < end.min(length) {
            line.clear();

            let read = reader
                .by_ref()
                .take(MAX_LINE)
                .read_until(b'\n', &mut line)
                .unwrap_or(0) as u64;

            let is_half_written = !line.ends_with(b"\n") && read < MAX_LINE;
            if is_half_written {
                break;
            }

            self.cursor.offset += read;
            alerts.extend(alert(&line, firewall, &self.attempts));
        }

        Some(alerts)
    }
}

/// Opens the file that the cursor is in. After a rotation it is beside `path`, under a like name.
fn open_last_read(path: &Path, cursor: Cursor) -> Option<File> {
    let stem = path.file_stem().unwrap_or_default().as_encoded_bytes();
    let last_read = fs::read_dir(path.parent()?)
        .ok()?
        .flatten()
        .filter(|file| file.file_name().as_encoded_bytes().starts_with(stem))
        .find(|file| file.metadata().is_ok_and(|file| file.ino() == cursor.inode))?;

    File::open(last_read.path()).ok()
}

/// The event for a line of `eve.json`. `None` if it is a record of another type, or is no record.
fn alert(line: &[u8], firewall: &str, attempts: &Attempts) -> Option<Event> {
    let line = String::from_utf8_lossy(line);
    let line = line.trim_start_matches(['\u{feff}', '\0']);
    if !line.contains("\"signature\"") {
        return None;
    }

    let record: Record = serde_json::from_str(line).ok()?;
    let reply = record.is_reply(attempts);

    let Record {
        timestamp,
        src_ip,
        dest_ip,
        dest_port,
        proto,
        alert,
        ..
    } = record;

    let time = timestamp
        .and_then(|time| time.parse().ok())
        .unwrap_or_else(Timestamp::now);

    let severity = match alert.severity {
        Some(1) => Severity::Error,
        Some(3..) => Severity::Info,
        _ => Severity::Warning,
    };

    let service = proto.map(|protocol| {
        let service = match dest_port {
            Some(port) => format!("{protocol}/{port}"),
            None => protocol,
        };
        shortened(&service.to_lowercase())
    });

    let event = Event {
        from: src_ip,
        to: dest_ip,
        service,
        rule: Some(shortened(&alert.signature)),
        reply,
        ..Event::new(firewall, Kind::Alert, severity, time)
    };

    let id = alert
        .signature_id
        .map(|id| format!("[sid {id}] "))
        .unwrap_or_default();

    Some(event.with_message(&(id + &alert.signature)))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn record(signature: &str) -> String {
        format!(
            r#"{{"timestamp":"2026-01-30T16:12:26.985026+0100","event_type":"alert","src_ip":"192.0.2.1","dest_port":22,"proto":"TCP","alert":{{"signature":"{signature}","signature_id":7,"severity":1}}}}"#
        ) + "\n"
    }

    fn append(path: &Path, text: &str) {
        File::options()
            .create(true)
            .append(true)
            .open(path)
            .unwrap()
            .write_all(text.as_bytes())
            .unwrap();
    }

    fn drain(eve: &mut EveReader) -> Vec<String> {
        (0..4)
            .filter_map(|_| eve.read("A", usize::MAX))
            .flat_map(|(alerts, _)| alerts)
            .map(|alert| alert.rule.unwrap())
            .collect()
    }

    #[test]
    fn an_alert_keeps_its_time_service_and_severity() {
        let event = alert(record("probe").as_bytes(), "A", &Attempts::on_this_host()).unwrap();
        assert_eq!(event.time.to_string(), "2026-01-30T15:12:26.985026Z");
        assert_eq!(
            (event.service.as_deref(), event.severity),
            (Some("tcp/22"), Severity::Error)
        );
        assert_eq!(event.message.as_deref(), Some("[sid 7] probe"));
    }

    #[test]
    fn a_reply_is_told_by_whatever_the_version_of_suricata_writes() {
        for (fields, is_reply) in [
            (
                r#""direction":"to_client","src_port":40000,"dest_port":22"#,
                true,
            ),
            (
                r#""direction":"to_server","src_port":443,"dest_port":50000"#,
                false,
            ),
            (r#""flow":{"src_ip":"192.0.2.2"}"#, true),
            (
                r#""flow":{"pkts_toclient":0},"src_port":443,"dest_port":50000"#,
                false,
            ),
            (
                r#""flow":{"pkts_toclient":9},"src_port":443,"dest_port":50000"#,
                true,
            ),
            (r#""src_port":50000,"dest_port":443"#, false),
        ] {
            let line = record("probe").replace(r#""dest_port":22"#, fields);
            let event = alert(line.as_bytes(), "A", &Attempts::on_this_host()).unwrap();
            assert_eq!(
                (event.reply, event.is_probe()),
                (is_reply, !is_reply),
                "{fields}"
            );
        }
    }

    #[test]
    fn each_alert_is_read_once_through_partial_lines_rotation_and_restarts() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("eve.json");
        let mut eve = EveReader::new(&path, None);
        assert!(drain(&mut eve).is_empty());

        append(
            &path,
            &format!(
                "{{\"event_type\":\"dns\"}}\nnot json\n{}{}",
                record("a"),
                &record("b")[..40]
            ),
        );

        assert_eq!(drain(&mut eve), ["a"]);

        append(&path, &record("b")[40..]);
        fs::rename(&path, folder.path().join("eve.json.1")).unwrap();
        append(&path, &record("c"));
        assert_eq!(drain(&mut eve), ["b", "c"]);

        append(&path, &record("d"));
        fs::rename(&path, folder.path().join("eve.json.2")).unwrap();
        append(&path, &record("e, and longer"));

        let mut eve = EveReader::new(&path, Some(eve.cursor));
        assert_eq!(drain(&mut eve), ["d", "e, and longer"]);

        fs::write(&path, record("f")).unwrap();
        assert_eq!(drain(&mut eve), ["f"]);
    }
}
