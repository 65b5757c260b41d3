package e2e

import (
	"errors"
	"strings"
	"testing"
)

func TestADirectoryThatHasStoppedIsShown(t *testing.T) {
	t.Parallel()
	a := create(t, "--assertion-key", "p-256")
	a.set(t, "directory", "enabled = true", `alert_after = "1s"`)
	a.set(t, "alerts", `check_every = "1s"`)
	a.serve(t)
	eventually(t, func() error {
		if !strings.Contains(a.run(t, "alert", "list").ok(t), "directory_stopped") {
			return errors.New("no alert")
		}
		return nil
	})
	contains(t, a.run(t, "status").ok(t), "STOPPED", "keyward directory is not running")
	contains(t, a.run(t, "metrics").ok(t), "keyward_directory_up 0", "keyward_directory_pass_timestamp_seconds 0")
}
