-- The twin of internal/store/ledger/claim.go, which explains claims and passing.

local claims = {}
do
  local PASSING_BUCKET, PASS_RATIO, WARM_PASS_RATIO, PASS_SHARE, PASS_BURST = 12, 8, 2, 0.5, 0.25
  local NEARLY_FITS, UNSTATED_RESERVE = 0.25, 1.5

  -- kept returns how much of a bucket a demand must leave for those ahead, beyond its own
  -- reserve, and the part of that which it may pass.
  local function kept(b, demand, ahead)
    local all, passable, inTokens = 0, 0, b.unit > 0
    local large = (demand.warm and WARM_PASS_RATIO or PASS_RATIO) * demand.cost[b.unit + 1]
    for _, c in ipairs(ahead) do
      local need, higher = unpack('<d', c.place.cost, 1 + 8 * b.unit), c.place.priority > demand.priority
      if higher and inTokens then need = need * UNSTATED_RESERVE end
      local lack = b.debt + all + min(need, b.capacity) - b.capacity
      local extra = max(0, need - b.quota.reserve) * c.calls
      all = all + extra
      if inTokens and not higher and b.period == 0 and extra > large and lack > NEARLY_FITS * b.rate then passable = passable + extra end
    end
    return all, passable
  end

  -- waitFor returns how long a demand must wait for a bucket. If it is quicker to pass some
  -- of those ahead, it notes in the demand the bucket to which that is charged.
  function claims.waitFor(pool, b, demand, ahead)
    local cost = demand.cost[b.unit + 1]
    local all, passable = kept(b, demand, ahead)
    local inTurn = shortfall(b, pool.now, all, cost + b.quota.reserve)
    if inTurn == 0 or passable == 0 then return inTurn end

    local used = bucket(pool, PASSING_BUCKET + b.unit)
    local lane = {
      id = PASSING_BUCKET + b.unit, unit = b.unit, rate = PASS_SHARE * b.rate, capacity = PASS_BURST * min(passable, b.capacity),
      period = 0, debt = used and used.debt or 0, full = 0, reset = 0, observed = 0,
    }
    local passing = max(shortfall(b, pool.now, all - passable, cost + b.quota.reserve), shortfall(lane, pool.now, all - passable, cost))
    if passing < inTurn then demand.passing[b.unit] = lane end
    return min(passing, inTurn)
  end

  -- chargePassing charges a call that has been granted for the claims that it has passed.
  function claims.chargePassing(pool, demand)
    for unit = 1, 3 do
      local lane = demand.passing[unit]
      if lane then
        local b = bucket(pool, lane.id)
        if not b then b, pool.buckets[#pool.buckets + 1] = lane, lane end
        b.unit, b.rate, b.capacity, b.period, b.debt = unit, lane.rate, lane.capacity, 0, b.debt + demand.cost[unit + 1]
      end
    end
  end

  -- needOf returns what others are to keep for a demand while it waits, packed.
  function claims.needOf(demand, planned)
    local cost = demand.cost
    local need = {cost[1], cost[2], cost[3], cost[4]}
    for _, b in ipairs(planned) do
      local unit = b.quota.unit + 1
      need[unit] = max(need[unit], cost[unit] + b.quota.reserve)
    end
    return pack('<dddd', need[1], need[2], need[3], need[4])
  end
end
