//! The names of the views, and the tabs that they are under.

/// Names a view.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Screen {
    Fleet,
    Rules,
    Plan,
    Progress,
    History,
    Events,
    Bans,
    Permissions,
    Policy,
    Audit,
}

/// An entry in the top line. Some hold more than one view.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tab {
    Fleet,
    Rules,
    Plan,
    History,
    Events,
    Bans,
    Access,
}

impl Screen {
    pub(crate) fn tab(self) -> Tab {
        match self {
            Self::Fleet => Tab::Fleet,
            Self::Rules => Tab::Rules,
            Self::Plan | Self::Progress => Tab::Plan,
            Self::History => Tab::History,
            Self::Events => Tab::Events,
            Self::Bans => Tab::Bans,
            Self::Permissions | Self::Policy | Self::Audit => Tab::Access,
        }
    }
}

impl Tab {
    /// From left to right. The key `1` opens the first.
    pub(crate) const ALL: &[Self] = &[
        Self::Fleet,
        Self::Rules,
        Self::Plan,
        Self::History,
        Self::Events,
        Self::Bans,
        Self::Access,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Fleet => "Fleet",
            Self::Rules => "Rules",
            Self::Plan => "Plan",
            Self::History => "History",
            Self::Events => "Events",
            Self::Bans => "Bans",
            Self::Access => "Access",
        }
    }

    pub(crate) fn next(self) -> Self {
        self.moved_right(1)
    }

    pub(crate) fn previous(self) -> Self {
        self.moved_right(Self::ALL.len() - 1)
    }

    fn moved_right(self, steps: usize) -> Self {
        let index = Self::ALL.iter().position(|tab| *tab == self).unwrap_or(0);
        Self::ALL[(index + steps) % Self::ALL.len()]
    }
}
