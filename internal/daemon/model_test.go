package daemon_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/keyward/keyward/internal/appliance/policy"
	"github.com/keyward/keyward/internal/testkit/appliancetest"
	"github.com/keyward/keyward/internal/testkit/testenv"
)

var (
	modelSeed  = flag.Uint64("model.seed", 1, "the model's first seed")
	modelSeeds = flag.Uint64("model.seeds", 1, "how many seeds the model plays, for a long run")
)

// freeWalks is how many walks under each profile follow no plot.
const freeWalks = 4

// strictProfile turns on what no built-in profile does. Its limit is low enough for the costly plots.
const strictProfile = `base = "incommon"
name = "strict"
levels.bind_at_aal2 = true
lifecycle.staff_closing_only = true
failures.limit = 10
`

// TestModel plays someone who holds part of an account, or none of it, against the signer socket,
// among the moves of the owner, of staff and of time. The player must never get a level that their hand
// does not give, change the account from below its level, or cost the owner a key or a session for nothing.
//
// What is allowed is in model_account_test.go, model_rule_test.go and model_locks_test.go, which call
// none of the product's rules. The walks are in model_plots_test.go.
func TestModel(t *testing.T) {
	testenv.Slow(t, "it plays thousands of requests under every profile")
	// The heap is so small that collecting at the usual pace would take a tenth of the time.
	defer debug.SetGCPercent(debug.SetGCPercent(800))
	strict := filepath.Join(t.TempDir(), "strict.toml")
	appliancetest.Must(t, os.WriteFile(strict, []byte(strictProfile), 0o600))
	names := slices.Concat(policy.Names(), []string{strict})

	all, played := &tally{goals: map[goal]int{}, routes: map[string]int{}}, uint64(0)
	for seed := *modelSeed; seed < *modelSeed+*modelSeeds; seed++ {
		for i, name := range names {
			profile, err := policy.Load(name)
			appliancetest.Must(t, err)
			t.Run(fmt.Sprintf("seed-%d/%s", seed, profile.Name), func(t *testing.T) {
				played++
				synctest.Test(t, func(t *testing.T) {
					newRig(t, profile, all).playAll(rand.New(rand.NewPCG(seed, uint64(i))))
				})
			})
		}
	}
	// A run that -run has narrowed need not reach everything.
	if !t.Failed() && played == *modelSeeds*uint64(len(names)) {
		all.check(t)
	}
}

func (r *rig) playAll(random *rand.Rand) {
	if r.tally.served == nil {
		r.tally.served = r.signerRoutes()
	}
	run := func(p plot, rounds int) {
		steps := script(p, rounds, random)
		if broken := r.play(p, steps); broken != "" {
			r.t.Fatalf("%s\n%s", broken, strings.Join(r.shorten(p, steps, broken), "\n"))
		}
	}
	for _, p := range plots() {
		run(p, 1)
	}
	if r.Policy.Failures.Limit <= 10 {
		for _, p := range costlyPlots() {
			run(p, 1)
		}
	}
	if r.Policy.Levels.BindAtAAL2 {
		for _, p := range rolloutPlots() {
			run(p, 1)
		}
	}
	for range freeWalks {
		run(freePlot(random), 3)
	}
}
