package monitor

import (
	"context"

	"github.com/keyward/keyward/internal/accounts/directory"
)

// Follow has the monitor watch a directory, if it is enabled. It must be called before the first request.
func (m *Monitor) Follow(d *directory.Directory) {
	if d.Enabled() == nil {
		m.directory = d
	}
}

func (m *Monitor) directoryStatus() *directory.Summary {
	if m.directory == nil {
		return nil
	}
	return new(m.directory.Status().Summary)
}

// watchDirectory keeps the words of another process out of the mail and the audit log.
func (m *Monitor) watchDirectory(ctx context.Context) error {
	if s := m.directoryStatus(); s == nil || s.Stopped == "" {
		return nil
	}
	return m.raise(ctx, "directory_stopped", "the directory is no longer followed, so leavers keep their access: see keyward directory status.")
}
