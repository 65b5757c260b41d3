package accounts

// Shut is why a directory, or another source of subscribers, lets a person in no more.
type Shut string

// The reasons.
const (
	ShutDisabled Shut = "disabled"
	// ShutLocked is an administrator's lock, and ShutLockedOut one that wrong passwords brought about.
	ShutLocked    Shut = "locked"
	ShutLockedOut Shut = "locked_out"
	// ShutExpired is also for an entry whose time has not begun.
	ShutExpired Shut = "expired"
	ShutDeleted Shut = "deleted"
	// ShutUnusable is for an entry that cannot be read, so that its restrictions are not known.
	ShutUnusable Shut = "unusable"
)
