//! The names of the containers. docs/access.md says what each one holds.

// In the SMC's space.
pub const APPROVALS: &str = "approvalC";
pub const AUDIT: &str = "auditC";
pub const BANS: &str = "banC";
pub const CONFIGS: &str = "configC";
pub const COUNTERS: &str = "counterC";
pub const DEPLOYED: &str = "deployedC";
pub const DEPLOYMENTS: &str = "deploymentC";
pub const EVENTS: &str = "eventC";
pub const FACTS: &str = "factC";
pub const FIREWALLS: &str = "firewallC";
pub const GROUPS: &str = "groupC";
pub const HITS: &str = "hitC";
pub const IDS: &str = "idC";
pub const JOIN_TOKENS: &str = "joinC";
pub const KEYS: &str = "keyC";
pub const LISTS: &str = "listC";
pub const OBJECTS: &str = "objectC";
pub const ORGANISATIONS: &str = "organisationC";
pub const PROGRESS: &str = "progressC";
pub const QUEUE: &str = "queueC";
pub const REPORTS: &str = "reportC";
pub const REVISIONS: &str = "revisionC";
pub const RULE_SETS: &str = "rulesetC";
pub const SERVER: &str = "serverC";
pub const SOURCES: &str = "sourceC";
pub const STATUS: &str = "statusC";
pub const USERS: &str = "userC";
pub const WORKERS: &str = "workerC";

// In an agent's space.
pub const SETTINGS: &str = "settingsC";
