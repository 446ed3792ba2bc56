-- The twin of internal/store/ledger/claim.go, which explains claims and passing.

local claims = {}
do
  local PASSING_BUCKET, PASS_RATIO, WARM_PASS_RATIO, PASS_SHARE, PASS_BURST = 12, 8, 2, 0.5, 0.25
  local NEARLY_FITS, WORTH_PASSING, UNSTATED_RESERVE = 0.25, 1.5, 1.5
  local CLAIM = '<I' .. string.rep('x', 30) .. 'c32' -- a stored row's waiting calls and cost, from WAITING_AT

  -- pass notes in a demand which of the claims on a bucket it passes, and the lane that it then needs.
  function claims.pass(b, demand, ahead)
    if b.unit == 0 or b.period > 0 then return end
    local large = (demand.warm and WARM_PASS_RATIO or PASS_RATIO) * demand.cost[b.unit + 1]
    local all, passed, alsoPassing, wantsTokens, ids = 0, 0, 0, false, {}
    for _, c in ipairs(ahead) do
      local need = unpack('<d', c.place.cost, 1 + 8 * b.unit)
      local lack = b.debt + all + min(need, b.capacity) - b.capacity
      need = max(0, need - b.quota.reserve)
      all = all + need
      if c.place.priority == demand.priority and need > large and lack > NEARLY_FITS * b.rate then
        ids[#ids + 1], passed, wantsTokens = c.id, passed + need, wantsTokens or not c.place.parked
      elseif passed > 0 then
        alsoPassing = alsoPassing + need
      end
    end
    if not wantsTokens or passed < WORTH_PASSING * b.rate then return end
    for _, id in ipairs(ids) do demand.passed[id] = true end
    demand.lanes[b.unit] = {
      id = PASSING_BUCKET + b.unit, unit = b.unit, rate = PASS_SHARE * b.rate, capacity = PASS_BURST * min(passed, b.capacity),
      period = 0, debt = 0, full = 0, reset = 0, observed = 0, ahead = alsoPassing,
    }
  end

  local function aheadInLine(gate)
    local ahead = {}
    for r in line(gate) do
      if r == gate.record.me then break end
      ahead[#ahead + 1] = r
    end
    return ahead
  end

  -- passInLine notes which instances in the pool's line a demand passes.
  function claims.passInLine(gate, demand, planned)
    local ahead
    for _, b in ipairs(planned) do
      if not b.quota.waived and b.id < FIRST_SETTING and b.unit > 0 then
        ahead = ahead or aheadInLine(gate)
        claims.pass(b, demand, ahead)
      end
    end
  end

  -- allFit reports whether the pool has slots and tokens for a demand after all that others wait
  -- for, as when they wait only for the total. Their rows then need not be decoded.
  function claims.allFit(gate, demand, planned)
    local pool, calls, kept = gate.record, 0, {}
    for i = 1, #pool.rows do
      local r, waiting, cost = pool.rows[i]
      if type(r) == 'table' then waiting, cost = r.place.waiting, r.place.cost else waiting, cost = unpack(CLAIM, pool.data, r + WAITING_AT) end
      if waiting == 0 then break end
      calls = calls + waiting
      for k, b in ipairs(planned) do
        kept[k] = (kept[k] or 0) + unpack('<d', cost, 1 + 8 * b.unit) * UNSTATED_RESERVE * waiting
      end
    end
    for k, b in ipairs(planned) do
      if shortfall(b, pool.now, kept[k] or 0, demand.cost[b.unit + 1] + b.quota.reserve) > 0 then return false end
    end
    return demand.priority >= NORMAL and hasFreeSlot(gate, calls + pool.me.place.waiting)
  end

  -- waitFor returns how long a demand must wait for a bucket and for its lane, after the claims
  -- that it does not pass.
  function claims.waitFor(pool, b, demand, ahead)
    local kept, cost = 0, demand.cost[b.unit + 1]
    for _, c in ipairs(ahead) do
      if not demand.passed[c.id] then
        local need = unpack('<d', c.place.cost, 1 + 8 * b.unit)
        if c.place.priority > demand.priority and b.unit > 0 then need = need * UNSTATED_RESERVE end
        kept = kept + max(0, need - b.quota.reserve) * c.calls
      end
    end
    local wait, lane = shortfall(b, pool.now, kept, cost + b.quota.reserve), demand.lanes[b.unit]
    if not lane then return wait end
    local used = bucket(pool, lane.id)
    lane.debt = used and used.debt or 0
    return max(wait, shortfall(lane, pool.now, lane.ahead, cost))
  end

  -- chargeLanes charges a call that has been granted for what it has passed.
  function claims.chargeLanes(pool, demand)
    for unit = 1, 3 do
      local lane = demand.lanes[unit]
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
