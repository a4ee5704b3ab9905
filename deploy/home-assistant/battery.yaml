blueprint:
  name: "Peakshift: battery"
  description: >-
    Sets a home battery's inverter to Peakshift's planned mode and power, and puts it back when it strays.
    While the agent is silent the battery follows the home's meter, which draws nothing from the street.
  domain: automation
  homeassistant:
    min_version: 2024.11.0
  input:
    plan:
      name: Planned mode
      description: Peakshift's sensor of that name, for this battery.
      selector:
        entity:
          filter: { integration: mqtt, domain: sensor, device_class: enum }
    power:
      name: Planned power
      description: Peakshift's sensor of that name, for this battery.
      selector:
        entity:
          filter: { integration: mqtt, domain: sensor, device_class: power }
    inverter:
      name: The inverter's mode
      selector:
        entity:
          filter: { domain: [select, input_select] }
    follow:
      name: Its option to follow the meter
      description: As the inverter's list spells it, such as "Self-consumption".
      selector:
        text:
    hold:
      name: Its option to hold the charge
      selector:
        text:
    charge:
      name: Its option to charge
      selector:
        text:
    discharge:
      name: Its option to discharge
      selector:
        text:
    charge_power:
      name: The inverter's charging power
      description: In W or kW. It is set to its highest while the battery follows the meter.
      selector:
        entity:
          filter: { domain: [number, input_number] }
    discharge_power:
      name: The inverter's discharging power
      description: Likewise, as a positive number. It may be the same entity.
      selector:
        entity:
          filter: { domain: [number, input_number] }
    level:
      name: The battery's charge
      description: In percent. Without it the agent would never learn the true level.
      selector:
        entity:
          filter: { domain: sensor }
    patience:
      name: Wait for a silent agent
      default: { seconds: 120 }
      selector:
        duration:

mode: restart

variables:
  plan: !input plan
  patience: !input patience
  power: !input power
  inverter: !input inverter
  level: !input level
  options: { follow: !input follow, hold: !input hold, charge: !input charge, discharge: !input discharge }
  numbers: { charge: !input charge_power, discharge: !input discharge_power }

triggers:
  - { trigger: state, entity_id: [!input plan, !input power, !input level], to: null }
  - { trigger: state, entity_id: !input plan, to: [unavailable, unknown], for: !input patience, id: silence }
  # The pause keeps this from racing an inverter that undoes every command.
  - trigger: state
    entity_id: [!input inverter, !input charge_power, !input discharge_power]
    to: null
    for: { seconds: 2 }
  - { trigger: time_pattern, minutes: "/1" }

conditions:
  - >-
    {{ has_value(plan) or trigger.id == 'silence' or not states[plan]
       or now() - states[plan].last_changed >= timedelta(**patience) }}

actions:
  - variables:
      planned: "{{ states(plan) if has_value(plan) else 'follow' }}"
      setting: >-
        {% set number = numbers.get(planned) %}
        {% if number and has_value(number) %}
          {% set kw = states(power) | float(0) | abs / iif(state_attr(power, 'unit_of_measurement') == 'W', 1000, 1) %}
          {% set wanted = kw * iif(state_attr(number, 'unit_of_measurement') == 'kW', 1, 1000) %}
          {% set least, step = state_attr(number, 'min'), state_attr(number, 'step') %}
          {% set capped = [wanted, state_attr(number, 'max')] | min %}
          {{ (least + ((capped - least) / step + 0.001) // 1 * step) | round(3) if wanted >= least else 0 }}
        {% else %} 0 {% endif %}
      # A power that the inverter cannot take, or cannot be told, must not become a higher one.
      mode: "{{ 'hold' if planned in numbers and not setting else planned }}"
  - if: "{{ mode in numbers and states(numbers[mode]) | float != setting }}"
    then:
      - action: "{{ numbers[mode].split('.')[0] }}.set_value"
        target: { entity_id: "{{ numbers[mode] }}" }
        data: { value: "{{ setting }}" }
  - if: "{{ states(inverter) not in ['unavailable', options[mode]] }}"
    then:
      - action: "{{ inverter.split('.')[0] }}.select_option"
        target: { entity_id: !input inverter }
        data: { option: "{{ options[mode] }}" }
  # Many inverters apply these powers in every mode. They are raised only once no forced charge can use them.
  - repeat:
      for_each: >-
        {{ numbers.values() | unique | select('has_value') | list
           if mode == 'follow' and is_state(inverter, options.follow) else [] }}
      sequence:
        - if: "{{ states(repeat.item) | float != state_attr(repeat.item, 'max') }}"
          then:
            - action: "{{ repeat.item.split('.')[0] }}.set_value"
              target: { entity_id: "{{ repeat.item }}" }
              data: { value: "{{ state_attr(repeat.item, 'max') }}" }
  - if: "{{ state_attr(plan, 'reading_topic') is string }}"
    then:
      - action: mqtt.publish
        data:
          topic: "{{ state_attr(plan, 'reading_topic') }}"
          payload: "{{ {'device': state_attr(plan, 'device'), 'name': 'charge_percent', 'value': states(level)} | to_json }}"
