package e2e

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/testkit/ldaptest"
	"github.com/keyward/keyward/internal/testkit/testenv"
)

// BenchmarkDirectoryPass times a pass over as many unchanged people as -benchtime Nx says, and fails if it writes.
func BenchmarkDirectoryPass(b *testing.B) {
	dir, config := testenv.ShortDir(b), ldaptest.Slapd(b, ldaptest.SlapdOptions{Crowd: b.N}).Config(b)
	serveForBenchmark(b, dir, "[directory]\nenabled = true\n")
	pass := func(changed int) (took time.Duration, peakMB float64) {
		cmd, began := command(b.Context(), "keyward", "directory", "run", config, "--once", "--socket", filepath.Join(dir, "a", "admin.sock")), time.Now()
		out, err := cmd.CombinedOutput()
		if err != nil || !strings.Contains(string(out), fmt.Sprintf("Subscribers changed: %d. Problems: 0.", changed)) {
			b.Fatalf("%v: %.500s", err, out)
		}
		return time.Since(began), float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss) * 1024 / 1e6
	}
	database := func() []byte {
		file, err := os.ReadFile(filepath.Join(dir, "a", "keyward.db"))
		must(b, err)
		return file
	}
	first, _ := pass(b.N)
	// The daemon's own periodic work may write during one pass. A pass that writes does so every time.
	for range 3 {
		before := database()
		if took, peak := pass(0); bytes.Equal(before, database()) {
			b.ReportMetric(first.Seconds(), "s-first")
			b.ReportMetric(took.Seconds(), "s-unchanged")
			b.ReportMetric(peak, "peak-MB")
			return
		}
	}
	b.Fatal("a pass over unchanged entries wrote to the database")
}
