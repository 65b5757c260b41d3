package e2e

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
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
	serveForBenchmark(b, dir, "[directory]\nenabled = true\n[alerts]\ncheck_every = '1m'\n")
	pass := func(changed int) (took time.Duration, process *os.ProcessState) {
		cmd, began := command(b.Context(), "keyward", "directory", "run", config, "--once", "--socket", filepath.Join(dir, "a", "admin.sock")), time.Now()
		out, err := cmd.CombinedOutput()
		if err != nil || !strings.Contains(string(out), fmt.Sprintf("Subscribers changed: %d. Problems: 0.", changed)) {
			b.Fatalf("%v: %.500s", err, out)
		}
		return time.Since(began), cmd.ProcessState
	}
	// Not the bytes themselves: a child's peak memory starts at its parent's.
	database := func() []byte {
		file, err := os.Open(filepath.Join(dir, "a", "keyward.db"))
		must(b, err)
		digest := sha256.New()
		_, err = io.Copy(digest, file)
		must(b, errors.Join(err, file.Close()))
		return digest.Sum(nil)
	}
	first, _ := pass(b.N)
	// The daemon's own work of each minute may write during one pass. A pass that writes does so every time.
	for range 5 {
		before := database()
		if took, process := pass(0); bytes.Equal(before, database()) {
			b.ReportMetric(first.Seconds(), "s-first")
			b.ReportMetric(took.Seconds(), "s-unchanged")
			b.ReportMetric((process.UserTime() + process.SystemTime()).Seconds(), "s-cpu")
			b.ReportMetric(float64(process.SysUsage().(*syscall.Rusage).Maxrss)*1024/1e6, "peak-MB")
			return
		}
	}
	b.Fatal("a pass over unchanged entries wrote to the database")
}
